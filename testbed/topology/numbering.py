"""Gives a file's nodes, named by any text or number, the ids of a network."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import count

from node_firmware.wire import RSU
from rsu_decoder.common.words import fold_name
from rsu_decoder.inputs.table import to_number

_WHOLE = re.compile(r"\+?0*(\d+)([.,]0*)?", re.ASCII)


def label_key(label: str) -> str:
    """Equal for two spellings of one node. Long numbers never pass through a float."""
    if whole := _WHOLE.fullmatch(label):
        return whole[1]
    value = to_number(label) if "." in label else None  # as numpy.savetxt writes 1
    return str(int(value)) if value is not None and value.is_integer() else fold_name(label)


@dataclass(frozen=True)
class KnownNodes:
    """What the network and the user say of nodes."""

    nodes: int
    names: Mapping[int, str] = field(default_factory=dict)
    root: str | None = None

    def ids(self) -> dict[str, int]:
        """By `label_key`."""
        named = {label_key(name): node for node, name in self.names.items()}
        return {"rsu": RSU} | named | {str(node): node for node in range(self.nodes)}


def number(keys: Iterable[str], root: str, known_nodes: KnownNodes) -> dict[str, int]:
    """Names of the network's keep their ids, as do numbers if all fit. The rest fill the gaps."""
    others, known = sorted(set(keys) - {root}, key=_natural), known_nodes.ids()
    numbers_fit = all(key in known for key in others if key.isdecimal())
    ids = {root: RSU}
    for key in sorted(others, key=str.isdecimal):
        if known.get(key, RSU) not in ids.values() and (numbers_fit or not key.isdecimal()):
            ids[key] = known[key]
    taken = set(ids.values())
    free = (node for node in count(1) if node not in taken)
    return ids | {key: next(free) for key in others if key not in ids}


def _natural(key: str) -> list[tuple[int, str]]:
    return [(len(part) * part.isdecimal(), part) for part in re.split(r"(\d+)", key)]
