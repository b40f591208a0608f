"""Graphs whose links have named attributes: node-link JSON, and the files that networkx writes.

Each tool names and scales a link's quality in its own way. The scale is decided once for the whole
file, since one link's value could be on several.
"""

import io
import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from statistics import median
from typing import Any, NamedTuple

from rsu_decoder.common import syntax
from rsu_decoder.common.errors import InputError, require
from rsu_decoder.inputs.table import FileRow, read_lines, to_number, to_ratio
from rsu_decoder.inputs.text import TextFile, tidy_json
from testbed.topology.link_rows import LOSS_SCALE, Sample

_MAX_BYTES = 32 * 2**20  # it is held whole, at ten times its size
_EDGE_LIST_LINE = re.compile(r"^[ \t]*([^\s,;#]+)[ \t,;]+([^\s,;]+)[ \t,;]+(\{('.*)?\})", re.M)
_NETWORKX_FORMATS = {"graphml": r"<graphml\b", "gexf": r"<gexf\b", "gml": r"^[ \t]*graph\s*\["}

# Keys are compared in lower case and without underscores.
_IDS = ("id", "nodeid", "ieeeaddr")
_ALIASES = ("nodeid", "label", "name", "hostname", "friendlyname")
_LISTS = ("links", "edges", "topology")
_ENDS = (("source", "from", "src", "lasthopip"), ("target", "to", "dst", "destinationip"))
# The first that a link has counts. A pair is toward the target, and back: OLSR's link quality is
# how well the source hears.
_QUALITIES = (
    ("sourcetq", "targettq"),
    ("nlq", "lq"),
    ("lqi",),
    ("neighborlinkquality", "linkquality"),
    *((key,) for key in ("pdr", "prr", "quality", "tq", "loss", "etx", "tcedgecost")),
)
_RATIOS = ("pdr", "prr", "quality", "loss")
_ETX = ("etx", "tcedgecost")
_NOT_QUALITIES = ("weight", "cost", "metric", "rssi", "snr", "distance")
_KEY_WORDS = {
    **{key: key.upper() for key in ("tq", "lq", "nlq", "lqi")},
    **{"sourcetq": "source TQ", "targettq": "target TQ"},
    **{"neighborlinkquality": "NLQ", "linkquality": "LQ"},
}

_OLSR_PERFECT_COST = 1024
_TYPICAL_BAD_ETX = 32  # no mesh's median link is so bad, so the file has another scale
_TQ_READINGS_MEET = 16  # 16/255 is about 1/16


class Graph(NamedTuple):
    samples: Iterator[Sample]
    aliases: dict[str, str]
    """Other names by which --root may be given."""
    is_directed: bool
    unread_key: str | None
    """An attribute that a user may expect to count as a quality, and that does not."""


class _Link(NamedTuple):
    where: FileRow
    attributes: dict[str, Any]


class _Scale(NamedTuple):
    words: str
    to_pdr: Callable[[float], float]


def read_graph(file: TextFile) -> Graph | None:
    """None if the file is in none of these formats; it can then still be read from its start."""
    if _is_json(file):
        return _from_node_link(file, _json(file))
    for kind, mark in _NETWORKX_FORMATS.items():
        if re.search(mark, file.head, re.MULTILINE):
            return _from_node_link(file, _through_networkx(file, kind))
    if _EDGE_LIST_LINE.search(file.head):
        return _graph({"directed": True}, list(_edge_list(file)))
    return None


def _is_json(file: TextFile) -> bool:
    """A k7 log starts with a line of JSON too, and then has a table."""
    text = tidy_json(file.head).lstrip()
    return bool(re.match(r'\{\s*["}]|\[\s*\{', text)) and not re.match(
        r'\{.*\}[ \t]*\n\s*["\w]', text
    )


def _json(file: TextFile) -> Any:
    text = tidy_json(file.whole(_MAX_BYTES))
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file.path} is not JSON ({str(error)[:80]})") from None


def _through_networkx(file: TextFile, kind: str) -> dict[str, Any]:
    networkx, text = require("networkx", "graphs"), file.whole(_MAX_BYTES).lstrip()
    if "<!ENTITY" in text:
        raise InputError(f"{file.path}: XML entities are refused; remove the DOCTYPE")
    try:
        if kind == "gml":
            graph = networkx.parse_gml(text, label="id")
        else:
            decoded = re.sub(r"\A<\?xml.*?\?>", "", text)  # which may name another encoding
            graph = getattr(networkx, f"read_{kind}")(io.StringIO(decoded))
    except Exception as error:  # networkx and its XML parser raise many kinds
        raise InputError(f"{file.path} is not sound {kind.upper()} ({error!s:.80})") from None
    # In GML the id is only a position, and the label is the node.
    names = {node: str(own.get("label", node)) for node, own in graph.nodes(data=True)}
    if kind != "gml" or len(set(names.values())) < len(names):
        names = {node: str(node) for node in graph}
    return {
        "directed": graph.is_directed(),
        "nodes": [own | {"id": names[node]} for node, own in graph.nodes(data=True)],
        "links": [
            own | {"source": names[src], "target": names[dst]}
            for src, dst, own in graph.edges(data=True)
        ],
    }


def _edge_list(file: TextFile) -> Iterator[_Link]:
    """As networkx.write_edgelist writes it: two nodes and a Python dict on each line."""
    is_past_titles = False
    for row in read_lines(file):
        line, attributes = row.cells[0], None
        if match := _EDGE_LIST_LINE.match(line):
            is_past_titles = True
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                attributes = syntax.literal(re.sub(r"np\.\w+\(", "(", match[3]))
        if match and isinstance(attributes, dict):
            yield _Link(row, _folded(attributes) | {"source": match[1], "target": match[2]})
        elif (is_past_titles or "{" in line) and not line.lstrip().startswith("#"):
            raise row.error("not a link as networkx writes it, such as 1 0 {'pdr': 0.9}")


def _from_node_link(file: TextFile, data: Any) -> Graph:
    graph = _find_graph(data)
    given = _first(graph, _LISTS)
    if not isinstance(given, list):
        raise InputError(f'{file.path} has no list of "links" or "edges"; give node-link JSON')
    links = [
        _Link(FileRow(file.path, number, [], "link"), _folded(link.get("properties")) | link)
        for number, link in enumerate(map(_folded, given), 1)
    ]
    return _graph(graph, links)


def _find_graph(data: Any) -> dict[str, Any]:
    """Some tools wrap it: batman-adv, a NetJSON collection, and zigbee2mqtt's answers."""
    top = _folded({"links": data} if isinstance(data, list) else data)
    inside = top["collection"] if isinstance(top.get("collection"), list) else []
    wrapped = top.get("batadv"), top.get("graph"), _folded(top.get("data")).get("value")
    graphs = map(_folded, (top, *wrapped, top.get("value"), *inside))
    return next((graph for graph in graphs if _first(graph, _LISTS) is not None), top)


def _graph(graph: dict[str, Any], links: list[_Link]) -> Graph:
    nodes = graph["nodes"] if isinstance(graph.get("nodes"), list) else []
    ids = [_label(node) or str(at) for at, node in enumerate(nodes)]
    aliases = {
        str(node[key]): label
        for node, label in zip(map(_folded, nodes), ids, strict=True)
        for key in _ALIASES
        if key in node
    }
    # NetJSON says in one place what each link's cost is.
    if metric := re.match("etx|tq", str(graph.get("metric")).strip().lower()):
        for link in links:
            link.attributes.setdefault(metric[0], link.attributes.get("cost"))
    unread = next((key for link in links for key in _NOT_QUALITIES if key in link.attributes), None)
    is_olsr = "olsr" in str(graph.get("protocol")).lower() or "topology" in graph
    is_directed = str(graph.get("directed")).strip().lower() in ("true", "1")
    return Graph(_samples(links, ids, is_olsr), aliases, is_directed, unread)


def _samples(links: list[_Link], ids: list[str], is_olsr: bool) -> Iterator[Sample]:
    is_id = set(ids).__contains__

    def end(link: _Link, keys: tuple[str, ...]) -> str:
        value = _first(link.attributes, keys)
        if (label := _label(value)) is None:
            raise link.where.error('it needs a "source" and a "target"')
        # Older networkx and batman-adv dumps give a position in the list of nodes.
        is_position = type(value) is int and not is_id(label) and 0 <= value < len(ids)
        return ids[value] if is_position else label

    qualities = [_quality(link) for link in links]
    by_keys: dict[tuple[str, ...], list[tuple[float, FileRow]]] = {}
    for link, (keys, values) in zip(links, qualities, strict=True):
        by_keys.setdefault(keys, []).extend((value, link.where) for value in values)
    scales = {keys: _scale(keys, found, is_olsr) for keys, found in by_keys.items() if keys}
    for link, (keys, values) in zip(links, qualities, strict=True):
        src, dst = (end(link, keys) for keys in _ENDS)
        if not values:
            yield Sample(src, dst, None, link.where)
        for ends, value in zip(((src, dst), (dst, src)), values, strict=False):
            words, to_pdr = scales[keys]
            yield Sample(*ends, round(to_pdr(value), 12), link.where, words)


def _quality(link: _Link) -> tuple[tuple[str, ...], list[float]]:
    """Its keys and their values. Of a pair with one value, that one holds both ways."""
    for keys in _QUALITIES:
        given = [key for key in keys if link.attributes.get(key) not in (None, "")]
        if given:
            return keys, [_value(link, key) for key in (given * 2)[: len(keys)]]
    return (), []


def _value(link: _Link, key: str) -> float:
    text = str(link.attributes[key]).strip()
    if key in _ETX and text.lower() in ("inf", "infinite", "infinity"):
        return math.inf
    value = to_ratio(text) if key in _RATIOS or text.endswith("%") else to_number(text)
    if value is None or value < 0:
        wanted = "a ratio from 0 to 1" if key in _RATIOS else "a number from 0 up"
        raise link.where.error(f"{key} {text[:20]!r} is not {wanted}")
    return value


def _scale(keys: tuple[str, ...], found: list[tuple[float, FileRow]], is_olsr: bool) -> _Scale:
    (least, least_at), (most, most_at) = min(found), max(found)
    typical = median([value for value, _ in found if 0 < value < math.inf] or [1])
    if keys[0] in _ETX:
        unit = _OLSR_PERFECT_COST if typical >= _OLSR_PERFECT_COST or keys[0] != "etx" else 1
        if least < unit and not (is_olsr and least):  # olsrd gives a cable a tenth of the cost
            if unit == 1:
                raise least_at.error(f"an ETX is a number from 1 up, not {least:g}")
            raise least_at.error(f"ETX {least:g} is on another scale than the rest; mend it")
        if unit == 1 and typical > _TYPICAL_BAD_ETX:
            raise most_at.error(
                f"ETX is typically {typical:g} here, on a scale that is not known; divide each "
                "by the cost of a perfect link"
            )
        name = "ETX" if unit == 1 else "olsrd's cost, which is ETX × 1024"
        return _Scale(f"{name}, as 1/√ETX each way", lambda cost: min(1, math.sqrt(unit / cost)))
    if keys[0] == "loss":
        return _Scale(LOSS_SCALE, lambda loss: 1 - loss)
    key_names = " toward the target and ".join(map(_KEY_WORDS.get, keys, keys)) + " back" * (
        len(keys) - 1
    )
    if most <= 1 and keys[0] != "lqi":
        return _Scale(f"{key_names}, unchanged", float)
    if keys[0] == "tq" and least >= 1 and (typical < _TQ_READINGS_MEET or most > 255):
        return _Scale("the inverse of TQ, as in batman-adv's graphs", lambda cost: 1 / cost)
    if most > 255 or typical <= 1:
        raise most_at.error(f"{most:g} is not on the others' scale, of 0 to 1 or 0 to 255")
    caveat = " (only a rough guide to delivery)" * (keys[0] == "lqi")
    return _Scale(f"{key_names} on a scale of 0 to 255{caveat}", lambda value: value / 255)


def _folded(value: Any) -> dict[str, Any]:
    items = value.items() if isinstance(value, dict) else ()
    return {re.sub(r"[\s_-]", "", str(key).lower()): one for key, one in items}


def _first(table: dict[str, Any], keys: tuple[str, ...]) -> Any:
    return next((table[key] for key in keys if key in table), None)


def _label(value: Any) -> str | None:
    if isinstance(value, dict):
        value = _first(_folded(value), _IDS)
    return None if value is None or value == "" or isinstance(value, dict) else str(value).strip()
