"""Finds a parent toward the RSU from neighbours' beacons.

The RSU numbers its beacons in rounds, and a node repeats its parent's round with its own cost. No
loop can form, as in Babel: a parent must have a newer round than the one we advertised, or the same
round and a cost below the lowest we advertised in it. A descendant has neither.
"""

from node_firmware.beacon import NO_ROUTE, ROUND_MASK, Beacons
from node_firmware.compat import const
from node_firmware.link import Link

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from node_firmware.interfaces import Clock, Config

_MAX_LINKS = const(8)  # about 100 bytes of heap each
_HOP_COST = const(128)  # high beside losses, which retries mend, so routes keep within max_hops
_HYSTERESIS = const(24)
_DEAD = const(224)  # after many failures in a row; it rests until its next beacon
_STALE_ROUNDS = const(8)  # a link that loses half its beacons misses so many once in 256


def _total(link: Link) -> int:
    # Failures count for more as they mount, so that a one-way link loses to a long way round.
    failures = link.penalty * (link.penalty + 128) >> 7
    return link.cost + _HOP_COST + (link.loss >> 2) + failures


class Gradient:
    def __init__(
        self,
        config: "Config",
        beacons: Beacons,
        clock: "Clock",
        broadcast: "Callable[[bytes], None]",
        urandom: "Callable[[int], bytes]",
    ) -> None:
        self._config = config
        self._beacons = beacons
        self._clock = clock
        self._broadcast = broadcast
        self._urandom = urandom
        self._links = []  # type: list[Link]
        self._round = -1
        self._floor = NO_ROUTE
        self._routed_ms = self._due_ms = clock.ticks_ms()
        self.parent = None  # type: Link | None
        if config.next_hop is not None and config.next_hop_address:
            self.parent = Link(config.next_hop, config.next_hop_address)
            self._links.append(self.parent)

    def heard(self, packet: bytes, address: bytes) -> bool:
        fields = self._beacons.parse(packet)
        if fields is None:
            return False
        node, round_, cost, hops, count = fields
        link = self._link_to(node, address, cost)
        if link:
            if link.count >= 0 and count != link.count:
                for _ in range(min(8, (count - link.count - 1) & 255)):
                    link.loss += (256 - link.loss) >> 3
                link.loss -= link.loss >> 3
                link.penalty -= (link.penalty + 15) >> 4
            if round_ != link.round:
                link.fresh_ms = self._clock.ticks_ms()
            link.address = address
            link.round, link.cost, link.hops, link.count = round_, cost, hops, count
            self._choose()
        return True

    def failed(self, link: Link) -> None:
        link.penalty = min(link.penalty + (256 - link.penalty >> 3), _DEAD)
        self._choose()

    def doubt(self) -> None:
        self._choose()

    def tick(self) -> int:
        clock = self._clock
        if clock.ticks_diff(self._due_ms, clock.ticks_ms()) <= 0:
            self._choose()
            self._advertise()
        return clock.ticks_diff(self._due_ms, clock.ticks_ms())

    def _link_to(self, node: int, address: bytes, cost: int) -> "Link | None":
        """The table's entry for `node`; a newcomer takes the worst one's place if it is better."""
        config = self._config
        if (
            node == config.node
            or node >= config.nodes
            or config.next_hop not in (None, node)
            or (config.neighbours is not None and bytes((node,)) not in config.neighbours)
        ):
            return None
        worst = None
        for link in self._links:
            if link.node == node:
                return link
            if link is not self.parent and (worst is None or _total(link) > _total(worst)):
                worst = link
        link = Link(node, address)
        link.cost = cost
        if worst and len(self._links) == _MAX_LINKS:
            if _total(link) >= _total(worst):
                return None
            self._links.remove(worst)
        self._links.append(link)
        return link

    def _is_usable(self, link: Link) -> bool:
        if link.cost == NO_ROUTE or link.hops >= self._config.max_hops or link.penalty == _DEAD:
            return False
        ahead = (link.round - self._round) & ROUND_MASK
        return self._round < 0 or (ahead <= ROUND_MASK >> 1 if ahead else link.cost < self._floor)

    def _choose(self) -> None:
        clock = self._clock
        now = clock.ticks_ms()
        stale_ms = _STALE_ROUNDS * self._config.beacon_ms
        old = self.parent
        best = None
        best_total = NO_ROUTE
        for link in self._links:
            if not 0 <= clock.ticks_diff(now, link.fresh_ms) <= stale_ms:
                link.cost = NO_ROUTE
            total = _total(link) - (_HYSTERESIS if link is old else 0)
            if link.node == self._config.next_hop or (total < best_total and self._is_usable(link)):
                best, best_total = link, total
        self.parent = best
        if old and old is not best:
            old.edge = None
        if best:
            self._routed_ms = now
        elif clock.ticks_diff(now, self._routed_ms) > stale_ms:
            self._round = -1  # our descendants have timed out; the RSU's clock may have gone back
        if (best.round != self._round and best.cost != NO_ROUTE) if best else old:
            # Pass news on soon, at a random moment so that siblings do not collide.
            delay_ms = 10 + self._urandom(1)[0]
            if delay_ms < clock.ticks_diff(self._due_ms, now):
                self._due_ms = clock.ticks_add(now, delay_ms)

    def _advertise(self) -> None:
        parent = self.parent
        cost, hops = NO_ROUTE, 0
        if parent and parent.cost != NO_ROUTE:
            cost, hops = min(_total(parent), NO_ROUTE), min(parent.hops + 1, 255)
            self._floor = min(cost, self._floor) if parent.round == self._round else cost
            self._round = parent.round
        self._broadcast(self._beacons.build(self._config.node, max(self._round, 0), cost, hops))
        clock = self._clock
        pause_ms = self._config.beacon_ms * 3 // 2 + self._urandom(1)[0]
        self._due_ms = clock.ticks_add(clock.ticks_ms(), pause_ms)
