"""Node-link JSON: NetJSON, networkx, and the dumps of community meshes."""

import json
import math
import re
from collections.abc import Iterator
from typing import Any

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import Row, to_ratio
from rsu_decoder.inputs.text import TextFile, tidy_json
from testbed.topology.link_rows import Sample

_MAX_BYTES = 32 * 2**20  # it is held whole, at ten times its size
_IDS, _ALIASES = ("id", "node_id"), ("node_id", "label", "name", "hostname")
_BOTH_WAYS = ("pdr", "prr", "quality", "tq")
# Toward the target, and back. OLSR's link_quality is how well the source hears.
_EACH_WAY = (("source_tq", "target_tq"), ("neighbor_link_quality", "link_quality"))


def is_json(file: TextFile) -> bool:
    """A k7 log starts with a line of JSON too, and then has a table."""
    text = tidy_json(file.head).lstrip()
    return bool(re.match(r'\{\s*["}]|\[\s*\{', text)) and not re.match(
        r'\{.*\}[ \t]*\n\s*"?\w', text
    )


class NodeLink:
    def __init__(self, file: TextFile) -> None:
        self._path = file.path
        try:
            self._graph = graph = _find_graph(json.loads(tidy_json(file.whole(_MAX_BYTES))))
        except InputError:
            raise
        except (ValueError, RecursionError) as error:
            raise InputError(f"{file.path} is not JSON ({str(error)[:80]})") from None
        nodes = graph.get("nodes") if isinstance(graph.get("nodes"), list) else []
        self._links = graph.get("links", graph.get("edges"))
        if not isinstance(self._links, list):
            raise InputError(f'{file.path} has no list of "links" or "edges"; give node-link JSON')
        self._ids = [_label(node) or str(at) for at, node in enumerate(nodes or ())]
        self._is_id = set(self._ids).__contains__
        self.aliases = {
            str(node[key]): label
            for node, label in zip(nodes or (), self._ids, strict=True)
            for key in _ALIASES
            if isinstance(node, dict) and key in node
        }
        """Other names by which --root may be given."""
        self.is_directed = graph.get("directed") is True

    def samples(self) -> Iterator[Sample]:
        for number, given in enumerate(self._links or (), 1):
            where = Row(self._path, number, [], "link")
            link = _lowered(given)
            link = _lowered(link.get("properties")) | link
            src, dst = (self._end(link.get(key), where) for key in ("source", "target"))
            for keys in _EACH_WAY:
                there, back = (_ratio(link, key, where) for key in keys)
                if there is not None or back is not None:
                    yield Sample(src, dst, there, where)
                    yield Sample(dst, src, back, where)
                    break
            else:
                yield Sample(src, dst, self._quality(link, where), where)

    def _end(self, value: Any, where: Row) -> str:
        label = _label(value)
        if label is None:
            raise where.error('it needs a "source" and a "target"')
        # Older networkx and batman-adv dumps give a position in the list of nodes.
        is_position = type(value) is int and not self._is_id(label) and 0 <= value < len(self._ids)
        return self._ids[value] if is_position else label

    def _quality(self, link: dict[str, Any], where: Row) -> float | None:
        is_etx = str(self._graph.get("metric")).lower().startswith("etx")
        etx = link.get("etx", link.get("cost") if is_etx else None)
        if _is_over_1(link.get("tq")):  # batman-adv's graph.json has its inverse
            return float(1 / link["tq"])
        for key in _BOTH_WAYS:
            if link.get(key) is not None:
                return _ratio(link, key, where)
        if (loss := _ratio(link, "loss", where)) is not None:
            return round(1 - loss, 12)
        if etx is not None and etx != 1 and not _is_over_1(etx):
            raise where.error(f"an ETX is a number from 1 up, not {str(etx)[:20]}")
        return None if etx is None else 1 / math.sqrt(etx)  # it counts both ways


def _find_graph(data: Any) -> dict[str, Any]:
    top = _lowered({"links": data} if isinstance(data, list) else data)
    inside = top["collection"] if isinstance(top.get("collection"), list) else []
    for graph in map(_lowered, (top, top.get("batadv"), top.get("graph"), *inside)):
        if "links" in graph or "edges" in graph:
            return graph
    return top


def _lowered(value: Any) -> dict[str, Any]:
    return (
        {key.strip().lower(): one for key, one in value.items()} if isinstance(value, dict) else {}
    )


def _label(value: Any) -> str | None:
    if isinstance(value, dict):
        value = next((_lowered(value)[key] for key in _IDS if key in _lowered(value)), None)
    return None if value is None or value == "" or isinstance(value, dict) else str(value).strip()


def _is_over_1(value: Any) -> bool:
    return type(value) in (int, float) and 1 < value < 1e300


def _ratio(link: dict[str, Any], key: str, where: Row) -> float | None:
    if link.get(key) is None:
        return None
    ratio = to_ratio(str(link[key]).strip())
    if ratio is None:
        raise where.error(f"{key} {str(link[key])[:20]!r} is not a ratio from 0 to 1")
    return ratio
