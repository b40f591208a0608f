"""A file of links, in any format that we read, as a network's links."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from heapq import heappop, heappush
from itertools import chain, filterfalse, islice
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from node_firmware.wire import RSU
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count, printable
from rsu_decoder.inputs.table import read_lines
from rsu_decoder.inputs.text import TextFile
from rsu_decoder.network.settings import MAX_NODES
from testbed.topology import link_matrix
from testbed.topology.formats import refuse_known
from testbed.topology.link_rows import Sample, has_header, link_rows
from testbed.topology.links import LinkTable
from testbed.topology.node_link import read_graph
from testbed.topology.numbering import KnownNodes, label_key, number

DEFAULT_PDR = 0.95
_MAX_LINKS = 200_000
_LONGEST_LINE = 32 * link_matrix.MAX_NODES  # numpy.savetxt takes 25 characters for a number
_EARLY_ROWS = 20_000  # a table that names no RSU by then is taken to go by ids

_Links = dict[tuple[str, str], float]

_log = logging.getLogger(__name__)


class LinkFile(NamedTuple):
    table: LinkTable
    numbering: dict[str, int]
    """The id of each of the file's nodes; empty if the file goes by the network's own."""


def read_links(
    path: Path,
    known_nodes: KnownNodes,
    *,
    pdr: float | None = None,
    undirected: bool = False,
    nearest: bool = False,
) -> LinkFile:
    """`pdr` is for links with no quality. `undirected` adds each reverse link that is missing.

    With `nearest`, a mesh that is too large for the network is cut to the nodes nearest the RSU.
    """
    file = TextFile(path, legacy=True)
    refuse_known(file, "links")
    reader = _Reader(path, known_nodes, pdr or DEFAULT_PDR, nearest)
    aliases: dict[str, str] = {}
    if graph := read_graph(file):
        links, aliases = reader.read(graph.samples, is_log=False), graph.aliases
        undirected |= not graph.is_directed
    else:
        links = reader.read(_table_samples(file, has_default=pdr is not None), is_log=True)
    if not links:
        raise InputError(f"{path} has no links; write one a line, as src,dst,pdr")
    if reader.unrated:
        unread = f"; {graph.unread_key!r} is not read as one" if graph and graph.unread_key else ""
        unrated = count(reader.unrated, "link")
        _log.info("%s with no quality: pdr %g%s", unrated, pdr or DEFAULT_PDR, unread)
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

    known = known_nodes.ids()
    if all(known.get(key) == node for key, node in ids.items()):
        return LinkFile(LinkTable(table), {})
    numbering = {reader.first[key][0]: ids[key] for key in sorted(ids, key=ids.__getitem__)}
    listed = ", ".join(f"{label} = {node}" for label, node in numbering.items())
    _log.info("the file's nodes have these ids: %s", printable(listed))
    return LinkFile(LinkTable(table), numbering)


def _table_samples(file: TextFile, *, has_default: bool) -> Iterator[Sample]:
    lines = read_lines(file, _LONGEST_LINE)
    most_lines = 2 * link_matrix.MAX_NODES  # with its titles and comments
    head = list(islice(lines, most_lines))
    may_be_matrix = len(head) < most_lines and not has_header(head)
    matrix = link_matrix.matrix_samples(head) if may_be_matrix else None
    return matrix or link_rows(file.path, chain(head, lines), has_default=has_default)


class _Reader:
    def __init__(self, path: Path, known_nodes: KnownNodes, default: float, nearest: bool) -> None:
        self._path, self._known_nodes, self._default, self._nearest = (
            path,
            known_nodes,
            default,
            nearest,
        )
        self.first: dict[str, tuple[str, Sample]] = {}
        """Each node's spelling, and where it first stands."""
        self.unrated = 0

    def read(self, samples: Iterable[Sample], *, is_log: bool) -> _Links:
        """A log's samples are averaged. Of a graph's parallel links the best is taken."""
        key_of = lru_cache(2**16)(label_key)
        # For each link and channel: the sum of its samples, their number and the best.
        totals: dict[tuple[str, str], dict[int | None, tuple[float, int, float]]] = {}
        scales: dict[str, set[tuple[str, str]]] = defaultdict(set)
        for rows, sample in enumerate(samples, 1):
            link = key_of(sample.src), key_of(sample.dst)
            if link[0] == link[1]:
                continue
            if link not in totals:
                self.first.setdefault(link[0], (sample.src, sample))
                self.first.setdefault(link[1], (sample.dst, sample))
                if len(totals) == _MAX_LINKS:
                    raise sample.row.error(f"over {_MAX_LINKS:,} links; cut the file down")
                totals[link] = {}
            value = self._default if sample.pdr is None else sample.pdr
            self.unrated += sample.pdr is None
            if sample.scale:
                scales[sample.scale].add(link)
            for channel in sample.channels or (None,):
                total, size, best = totals[link].get(channel, (0.0, 0, 0.0))
                totals[link][channel] = total + value, size + 1, max(best, value)
            if rows % _EARLY_ROWS == 0 and not (self._nearest or self._root({})):
                self._check_are_ids()
        if is_log:
            links = self._means(totals)
        else:
            links = {link: channels[None][2] for link, channels in totals.items()}
        for scale, converted in scales.items():
            self._say_range(f"read {scale}", [links[link] for link in converted])
        return links

    def _means(
        self, totals: dict[tuple[str, str], dict[int | None, tuple[float, int, float]]]
    ) -> _Links:
        """A k7 log has no row for a channel on which nothing was heard, so that counts as 0.

        Channels that no link has were not measured, or were cut from the file.
        """
        measured = {channel for own in totals.values() for channel in own} - {None}
        links = {}
        for link, own in totals.items():
            means = {channel: total / size for channel, (total, size, _) in own.items()}
            each = (means.get(channel, means.get(None, 0)) for channel in measured or means)
            links[link] = round(fmean(each), 12)
        if measured:
            channels = count(len(measured), "channel")
            how = f"took each link's mean over {channels}, with 0 for one that has no row"
            self._say_range(how, list(links.values()))
        elif repeated := sum(own[None][1] > 1 for own in totals.values()):
            _log.info("%s with several rows: their mean is taken", count(repeated, "link"))
        return links

    def _say_range(self, how: str, pdrs: list[float]) -> None:
        ends = dict.fromkeys(f"{pdr:.3g}" for pdr in (min(pdrs), max(pdrs)))
        _log.info("%s: %s: pdr %s", self._path, how, " to ".join(ends))

    def ids(self, links: _Links, aliases: dict[str, str]) -> dict[str, int]:
        known_nodes, root = self._known_nodes, self._root(aliases)
        fits = self.first.keys() <= known_nodes.ids().keys()
        if self._nearest and not (root or fits) and str(RSU) in self.first:
            root = str(RSU)
        if known_nodes.root is None and (not root or fits):
            self._check_are_ids()
            return {key: node for key, node in known_nodes.ids().items() if key in self.first}
        if root not in self.first:
            some = ", ".join(label for label, _ in list(self.first.values())[:5]) or "none"
            raise InputError(
                f"--root {known_nodes.root} is not in {self._path}, whose nodes begin {some}"
            )
        keys = list(self.first)
        if len(keys) > known_nodes.nodes:
            keys = _nearest_first(root, links)
            if not self._nearest:
                _check_room(self._path, len(keys), known_nodes.nodes)
            if islands := len(self.first) - len(keys):
                _log.info("left out %s with no way to the RSU", count(islands, "node"))
            if len(keys) > known_nodes.nodes:
                _log.info("kept the %d nodes nearest the RSU, of %d", known_nodes.nodes, len(keys))
        return number(keys[: known_nodes.nodes], root, known_nodes)

    def _root(self, aliases: dict[str, str]) -> str:
        """Empty if only the id 0 could say."""
        if self._known_nodes.root is None:
            names = (
                key for key, node in self._known_nodes.ids().items() if node == RSU and key != "0"
            )
            return next((key for key in names if key in self.first), "")
        key = label_key(self._known_nodes.root.strip())
        meant = (label_key(label) for name, label in aliases.items() if label_key(name) == key)
        return key if key in self.first else next(meant, key)

    def _check_are_ids(self) -> None:
        known, last = self._known_nodes.ids(), self._known_nodes.nodes - 1
        for key, (label, sample) in self.first.items():
            if key not in known:
                problem = (
                    f"there is no node {key[:20]}: this network's ids end at {last}"
                    if key.isdecimal()
                    else f"{label[:20]!r} is not a node id or name"
                )
                raise sample.row.error(f"{problem}; to have the nodes numbered, give --root NAME")


def _nearest_first(root: str, links: _Links) -> list[str]:
    """The nodes that are joined to `root`, by the transmissions that their best route would take.

    So each comes after the relays that it needs. Links that work one way count as very costly.
    """
    neighbours: dict[str, dict[str, float]] = defaultdict(dict)
    for (src, dst), pdr in links.items():
        cost = 1 / max(pdr * links.get((dst, src), 0), 1e-9)
        neighbours[src][dst] = neighbours[dst][src] = cost
    reached: dict[str, None] = {}
    frontier = [(0.0, root)]
    while frontier:
        cost, node = heappop(frontier)
        if node not in reached:
            reached[node] = None
            for other in filterfalse(reached.__contains__, neighbours[node]):
                heappush(frontier, (cost + neighbours[node][other], other))
    return list(reached)


def _check_room(path: Path, needed: int, nodes: int) -> None:
    if needed > nodes:
        larger = f"make one with --nodes {needed}, or " * (needed <= MAX_NODES)
        raise InputError(
            f"{path} joins {needed:,} nodes, and the network has {nodes}; {larger}keep those "
            "nearest the RSU with --nearest"
        )
