"""Routes from the RSUs down to a node, from the paths that packets took up. No I/O, no clock.

The usual route is the node's own path, reversed. When that fails, or leads through a radio that
cannot pass commands on, a search takes links that were used earlier. It may also guess a link
between two nodes that are close in the known graph: a wrong guess costs one unanswered frame.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import count, pairwise
from typing import NamedTuple

from node_firmware import wire
from node_firmware.downlink import DIGI
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report

Vertex = int | str
"""A node's id, or an RSU's name. A daemon's own radio is named ""."""

_FLAGS_END = 16  # a report this long says whether there is a downlink, unless its firmware is old
_STALE_S = 600.0  # a link unused for so long costs twice as much
_GUESS_COST = 3  # and one more for each known link between its ends
_GUESS_REACH = 3  # from a node to its parent's sibling


class SourceRoute(NamedTuple):
    rsu: str
    nodes: tuple[int, ...]
    """From the RSU's neighbour to the destination."""

    @property
    def links(self) -> list[tuple[Vertex, Vertex]]:
        """Each from the end that is farther from the RSU."""
        vertices: tuple[Vertex, ...] = (*self.nodes[::-1], self.rsu)
        return list(pairwise(vertices))


class RouteMap:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._used_at: defaultdict[Vertex, dict[Vertex, float]] = defaultdict(dict)
        self._parents: dict[int, Vertex] = {}
        self._answered: dict[int, SourceRoute] = {}  # only where that is not the node's own path
        self._reported: dict[int, bytes | None] = {}  # addresses; None for no downlink
        self._sealed_anew: set[int] = set()  # heard under their present keys

    @property
    def heard(self) -> list[int]:
        return sorted(self._parents.keys() | self._reported.keys())

    def use(self, network: Network) -> None:
        old, self._network = self._network, network
        for node in range(old.settings.nodes):
            is_revoked = old.secrets.revocations.get(node) != network.secrets.revocations.get(node)
            if is_revoked or old.flashed.get(node) != network.flashed.get(node):
                self._reported.pop(node, None)
                self._sealed_anew.discard(node)

    def learn(
        self, records: Iterable[Record], reports: Sequence[Report], now: float, *, is_live: bool
    ) -> set[int]:
        """Returns their sources. What is not live may be older than a revocation or a cable."""
        everything = (*records, *(report.record for report in reports))
        latest = {record.source: record for record in everything if record.fresh}
        for record in latest.values():
            if record.path and record.status != "guess":
                vertices: tuple[Vertex, ...] = (*record.path[:-1], record.rsu or "")
                self._parents.update(zip(record.path, vertices[1:], strict=False))
                self._note(pairwise(vertices), now)
        if is_live:  # a collector cannot tell, since an RSU may not know of the revocation yet
            self._sealed_anew.update(node for node, record in latest.items() if not record.rsu)
        for report in reports:
            is_current = is_live or report.node not in self._network.flashed
            is_whole = (
                report.address if report.has_downlink else len(report.record.payload) >= _FLAGS_END
            )
            if report.record.fresh and is_current and is_whole:
                self._reported[report.node] = report.address
        return set(latest)

    def confirm(self, route: SourceRoute, now: float) -> None:
        """An answer has come back along it."""
        self._note(route.links, now)
        node = route.nodes[-1]
        if route == self._reversed_path(node):
            self._answered.pop(node, None)
        else:
            self._answered[node] = route

    def is_old(self, node: int) -> bool:
        """Whether its firmware is known to have no downlink."""
        if node in self._reported:
            return self._reported[node] is None
        return node in self._network.addresses and node not in self._network.flashed

    def is_revoked(self, node: int) -> bool:
        return self._network.is_revoked(node) and node not in self._sealed_anew

    def address(self, node: int) -> bytes | None:
        """None unless commands can be sent to it."""
        if self.is_old(node) or self.is_revoked(node):
            return None
        address = self._reported.get(node) or self._network.addresses.get(node)
        return address if address and address.startswith(DIGI) else None

    def hops(self, node: int) -> int:
        """Of its own path, or the most that a path can have."""
        route = self._reversed_path(node)
        return len(route.nodes) if route else self._network.settings.max_hops

    def obstacles(self, node: int) -> list[int]:
        """The relays on its own path that cannot pass a command on."""
        route = self._reversed_path(node)
        return [relay for relay in route.nodes[:-1] if not self._can_relay(relay)] if route else []

    def choose(
        self, node: int, max_hops: int, failed: Sequence[SourceRoute], now: float
    ) -> SourceRoute | None:
        """The next route to try. After two failures, every other try looks for a new way."""
        if not self.address(node):
            return None
        usual = [
            route
            for route in (self._answered.get(node), self._reversed_path(node))
            if route
            and len(route.nodes) <= max_hops
            and all(map(self._can_relay, route.nodes[:-1]))
        ]
        if usual and (len(failed) < 2 or len(failed) % 2):
            return usual[len(failed) // 2 % len(usual)]
        tries = Counter(link for route in failed for link in route.links)
        found = (self._search(node, max_hops, tries, guesses, now) for guesses in (1, 2))
        return next(filter(None, found), None)

    def _note(self, links: Iterable[tuple[Vertex, Vertex]], now: float) -> None:
        for one, other in links:
            self._used_at[one][other] = self._used_at[other][one] = now

    def _can_relay(self, node: int) -> bool:
        return node not in self._network.settings.node.leaves and self.address(node) is not None

    def _reversed_path(self, node: int) -> SourceRoute | None:
        nodes = [node]
        while isinstance(parent := self._parents.get(nodes[-1]), int):
            if parent in nodes or parent == wire.RSU:  # paths of different ages can form a loop
                return None
            nodes.append(parent)
        return None if parent is None else SourceRoute(parent, tuple(nodes[::-1]))

    def _search(
        self,
        node: int,
        max_hops: int,
        tries: Counter[tuple[Vertex, Vertex]],
        max_guesses: int,
        now: float,
    ) -> SourceRoute | None:
        """Dijkstra's, upward, with limits on hops and on guessed links."""
        relays = {one for one in range(1, self._network.settings.nodes) if self._can_relay(one)}
        order = count()
        heap: list[tuple[float, int, int, tuple[Vertex, ...]]] = [(0, 0, 0, (node,))]
        reached: dict[tuple[Vertex, int], int] = {}  # the fewest hops, by guesses made
        while heap:
            cost, _, guesses, way = heapq.heappop(heap)
            here = way[-1]
            if isinstance(here, str):
                return SourceRoute(here, tuple(int(one) for one in way[-2::-1]))
            if len(way) > max_hops or len(way) >= reached.get((here, guesses), max_hops + 1):
                continue
            reached[here, guesses] = len(way)
            known = self._used_at.get(here, {})
            steps = [
                (there, 1 + min(1, (now - used_at) / _STALE_S) + tries[here, there], 0)
                for there, used_at in known.items()
            ]
            if guesses < max_guesses:
                steps += [
                    (there, (_GUESS_COST + distance) * (1 + 3 * tries[here, there]), 1)
                    for there, distance in self._nearby(here).items()
                ]
            for there, price, is_guess in steps:
                if there not in way and (isinstance(there, str) or there in relays):
                    entry = (cost + price, next(order), guesses + is_guess, (*way, there))
                    heapq.heappush(heap, entry)
        return None

    def _nearby(self, start: Vertex) -> dict[Vertex, int]:
        """Those that it has no known link to, by distance. All, for one that was never heard."""
        if start not in self._used_at:
            return dict.fromkeys(self._used_at, _GUESS_REACH)
        distances, edge = {start: 0}, [start]
        for distance in range(1, _GUESS_REACH + 1):
            found = {far: distance for near in edge for far in self._used_at[near]}
            edge = [vertex for vertex in found if vertex not in distances]
            distances = found | distances
        return {vertex: distance for vertex, distance in distances.items() if distance > 1}
