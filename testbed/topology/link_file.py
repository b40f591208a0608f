"""A file of links, in any format that we read, as a network's links."""

import logging
from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from node_firmware.wire import RSU
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.printable import printable
from rsu_decoder.common.words import count
from rsu_decoder.inputs.text import TextFile
from rsu_decoder.network.settings import MAX_NODES
from testbed.topology.formats import refuse_known
from testbed.topology.link_rows import Sample, link_rows
from testbed.topology.links import LinkTable
from testbed.topology.node_link import NodeLink, is_json
from testbed.topology.numbering import Roll, label_key, number

DEFAULT_PDR = 0.95
_MAX_LINKS = 200_000
_EARLY_ROWS = 20_000  # a table that names no RSU by then is taken to go by ids

_Links = dict[tuple[str, str], float]

_log = logging.getLogger(__name__)


class LinkFile(NamedTuple):
    table: LinkTable
    numbering: dict[str, int]
    """The id of each of the file's nodes; empty if the file goes by the network's own."""


def read_links(
    path: Path, roll: Roll, *, pdr: float | None = None, undirected: bool = False
) -> LinkFile:
    """`pdr` is for links with no quality. `undirected` adds each reverse link that is missing."""
    file = TextFile(path, legacy=True)
    refuse_known(file, "links")
    reader = _Reader(path, roll, pdr or DEFAULT_PDR)
    aliases: dict[str, str] = {}
    if is_json(file):
        graph = NodeLink(file)
        links, aliases = reader.read(graph.samples(), is_log=False), graph.aliases
        undirected |= not graph.is_directed
    else:
        links = reader.read(link_rows(file, has_default=pdr is not None), is_log=True)
    if pdr is not None and not reader.unrated:
        _log.warning("--pdr changes nothing: every link in %s has a quality of its own", path)
    if undirected:
        links = {(dst, src): value for (src, dst), value in links.items()} | links

    ids = reader.ids(links, aliases)
    table = {(ids[a], ids[b]): v for (a, b), v in links.items() if a in ids and b in ids}
    table = {link: value for link, value in table.items() if link[0] != link[1]}
    both_ways = "if each row means both directions, add --undirected"
    if not any(dst == RSU for _, dst in table):
        fix = both_ways if any(src == RSU for src, _ in table) else "name the RSU with --root"
        raise InputError(f"{path} has no link to node 0, the RSU; {fix}")
    if not any(value and table.get((dst, src)) for (src, dst), value in table.items()):
        _log.warning("no link in %s works both ways, as a route must; %s", path, both_ways)

    known = roll.known()
    if all(known.get(key) == node for key, node in ids.items()):
        return LinkFile(LinkTable(table), {})
    numbering = {reader.first[key][0]: ids[key] for key in sorted(ids, key=ids.__getitem__)}
    listed = ", ".join(f"{label} = {node}" for label, node in numbering.items())
    _log.info("the file's nodes have these ids: %s", printable(listed))
    return LinkFile(LinkTable(table), numbering)


class _Reader:
    def __init__(self, path: Path, roll: Roll, default: float) -> None:
        self._path, self._roll, self._default = path, roll, default
        self.first: dict[str, tuple[str, Sample]] = {}
        """Each node's spelling, and where it first stands."""
        self.unrated = 0

    def read(self, samples: Iterable[Sample], *, is_log: bool) -> _Links:
        """A log's samples are averaged. Of a graph's parallel links the best is taken."""
        key_of = lru_cache(2**16)(label_key)
        totals: dict[tuple[str, str], list[float]] = defaultdict(lambda: [0.0, 0, 0.0])
        for rows, sample in enumerate(samples, 1):
            link = key_of(sample.src), key_of(sample.dst)
            if link[0] == link[1]:
                continue
            if link not in totals:
                self.first.setdefault(link[0], (sample.src, sample))
                self.first.setdefault(link[1], (sample.dst, sample))
                if len(totals) == _MAX_LINKS:
                    raise sample.row.error(f"over {_MAX_LINKS:,} links; cut the file down")
            value = self._default if sample.pdr is None else sample.pdr
            self.unrated += sample.pdr is None
            total = totals[link]
            total[:] = total[0] + value, total[1] + 1, max(total[2], value)
            if rows % _EARLY_ROWS == 0 and not self._root({}):
                self._check_are_ids()
        if self.unrated:
            _log.info("%s with no quality: pdr %g", count(self.unrated, "link"), self._default)
        if not is_log:
            return {link: best for link, (_, _, best) in totals.items()}
        if repeated := sum(size > 1 for _, size, _ in totals.values()):
            _log.info("%s with several rows: their mean is taken", count(repeated, "link"))
        return {link: round(total / size, 12) for link, (total, size, _) in totals.items()}

    def ids(self, links: _Links, aliases: dict[str, str]) -> dict[str, int]:
        roll, root = self._roll, self._root(aliases)
        if roll.root is None and (not root or self.first.keys() <= roll.known().keys()):
            self._check_are_ids()
            return {key: node for key, node in roll.known().items() if key in self.first}
        if root not in self.first:
            some = ", ".join(label for label, _ in list(self.first.values())[:5]) or "none"
            raise InputError(f"--root {roll.root} is not in {self._path}, whose nodes begin {some}")
        keys = set(self.first)
        if len(keys) > roll.nodes:
            keys = _joined_to(root, links)
            _check_room(self._path, len(keys), roll.nodes)
            _log.info(
                "left out %s with no way to the RSU", count(len(self.first) - len(keys), "node")
            )
        return number(keys, root, roll)

    def _root(self, aliases: dict[str, str]) -> str:
        """Empty if only the id 0 could say."""
        if self._roll.root is None:
            names = (key for key, node in self._roll.known().items() if node == RSU and key != "0")
            return next((key for key in names if key in self.first), "")
        key = label_key(self._roll.root.strip())
        meant = (label_key(label) for name, label in aliases.items() if label_key(name) == key)
        return key if key in self.first else next(meant, key)

    def _check_are_ids(self) -> None:
        known, last = self._roll.known(), self._roll.nodes - 1
        for key, (label, sample) in self.first.items():
            if key not in known:
                problem = (
                    f"there is no node {key[:20]}: this network's ids end at {last}"
                    if key.isdecimal()
                    else f"{label[:20]!r} is not a node id or name"
                )
                raise sample.row.error(f"{problem}; to have the nodes numbered, give --root NAME")


def _joined_to(root: str, links: _Links) -> set[str]:
    neighbours = defaultdict(list)
    for src, dst in links:
        neighbours[src].append(dst)
        neighbours[dst].append(src)
    reached, ring = {root}, {root}
    while ring := {other for node in ring for other in neighbours[node]} - reached:
        reached |= ring
    return reached


def _check_room(path: Path, needed: int, nodes: int) -> None:
    if needed > nodes:
        fix = f"make one with --nodes {needed}"
        fix = fix if needed <= MAX_NODES else f"none has over {MAX_NODES}, so cut the file down"
        raise InputError(f"{path} joins {needed:,} nodes, and the network has {nodes}; {fix}")
