"""Files of paths: one a line, source first, ending in 0."""

import logging
import re
from collections.abc import Mapping
from pathlib import Path

from node_firmware.wire import RSU
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import fold_name
from rsu_decoder.inputs.table import FileRow, read_lines, to_node, to_number
from rsu_decoder.inputs.text import TextFile
from rsu_decoder.recovery.result import NodePath
from testbed.topology.formats import refuse_known

MAX_PATHS = 1_000_000
_SEPARATOR = r"(?:->|[\s,;|>→\"'\[\]()])"
_DASHED = re.compile(r"(\d+ ?- ?)+0")  # only with its 0, since a title may be a date

_log = logging.getLogger(__name__)


def read_paths(file: Path, nodes: int, max_hops: int, names: Mapping[int, str]) -> list[NodePath]:
    fold = fold_name if len(set(map(fold_name, names.values()))) == len(names) else str.lower
    ids = {fold(name): str(node) for node, name in names.items()} | {"rsu": str(RSU)}
    # Longest first, since a name may hold a separator or a #, or begin with another name.
    spellings = "|".join(map(re.escape, sorted(ids, key=len, reverse=True)))
    word = re.compile(
        rf"((?:{spellings})(?={_SEPARATOR}|#|$))|{_SEPARATOR}|#.*|((?:(?!{_SEPARATOR})[^#])+)"
    )
    text_file = TextFile(file, legacy=True)
    refuse_known(text_file, "paths")
    paths: list[NodePath] = []
    known: dict[str, NodePath] = {}
    for row in read_lines(text_file):
        text = row.cells[0]
        if text not in known:
            is_dashed = _DASHED.fullmatch(text.partition("#")[0].strip())
            parted = fold(text.replace("-", " ") if is_dashed else text)
            written = [name or other for name, other in word.findall(parted) if name or other]
            words = [ids.get(one, one) for one in written]
            if not words:
                continue
            if not paths and _is_title(written, words):
                if words[-1] == str(RSU) or re.search(r"\b(0|rsu)$", parted):
                    _log.warning("%s, line %d: taken for a title, and skipped", file, row.line)
                continue
            known[text] = _path(row, words, nodes, max_hops)
        if len(paths) == MAX_PATHS:
            raise row.error(f"more than {MAX_PATHS:,} paths; split the file")
        paths.append(known[text])
    if not paths:
        raise InputError(f"{file} has no paths; write one a line, such as 3 2 0")
    return paths


def _is_title(written: list[str], words: list[str]) -> bool:
    """A title or a header does not look like a mistyped path. `words` has ids for names."""
    numeric = sum(to_number(word) is not None for word in words)
    return not written[0].isdecimal() and 2 * numeric <= len(words)


def _path(row: FileRow, words: list[str], nodes: int, max_hops: int) -> NodePath:
    path = tuple(to_node(row, word, nodes) for word in words)
    if len(path) < 2 or path[-1] != RSU:
        raise row.error("a path starts at its source and ends in 0, the RSU")
    if len(set(path)) < len(path):
        raise row.error("the path visits a node twice, where a relay would drop it")
    if len(path) - 1 > max_hops:
        raise row.error(f"{len(path) - 1} hops, but this network has max_hops = {max_hops}")
    return path
