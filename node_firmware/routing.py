"""Finds a parent toward an RSU from neighbours' beacons. docs/routing.md gives the reasons.

An RSU numbers its beacons in rounds, and a node repeats its parent's round with its own cost.

- No loop can form, as in Babel: a parent is an RSU, or has a newer round than we advertised, or the
  same round and a cost below the lowest we advertised in it. A descendant has none of these.
- No route is advertised on faith: a neighbour becomes the parent once it has acknowledged a beacon.
- A node passes on every third round. It is eager, and passes on each, for a while after a change
  or after hearing NO_ROUTE. That is also how it asks its parent for a newer round.
- The three low bits of an advertised cost repeat those of the beacon's count. That marks firmware
  which acknowledges packets when asked, in a way that older firmware reads as an ordinary cost.
"""

from node_firmware.beacon import NO_ROUTE, PAUSED, ROUND_MASK, Beacons
from node_firmware.compat import const
from node_firmware.link import Link, may_use
from node_firmware.mac import BROADCAST, SILENT, Mac

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from node_firmware.interfaces import Clock, Config

_MAX_LINKS = const(6)  # about 130 bytes of heap each
_HOP_COST = const(128)  # high beside losses, which retries mend, so routes keep within max_hops
_OVERDUE_COST = const(1024)
_HYSTERESIS = const(32)
_GOOD = const(16)  # penalties
_BAD = const(224)
_POOR_COST = const(576)  # of one hop
_DEAD = const(75)  # failures in a row: once in 9,000 times on a link that carries 2% of frames
_GONE = const(6)  # the same, for a neighbour that is no longer heard
_LAST_CHANCE = const(16)
_STALE_ROUNDS = const(32)
_EAGER_BEACONS = const(4)
_RSU_SLOTS = const(16)
_MAX_PROBES = const(8)
_TRIAL_PAUSE_MS = const(60)
_UNPROVED_COST = const(256)  # of a link whose failures cannot be seen
_MARKS = const(4)  # in a row, before a neighbour that sent an unmarked beacon is believed again


def _total(link: Link) -> int:
    # Failures count for more as they mount, so that a one-way link loses to a long way round.
    failures = link.penalty * (link.penalty + 128) >> 7
    return link.cost + _HOP_COST + (link.loss >> 2) + failures + (link.unmarked and _UNPROVED_COST)


def _slot(link: Link) -> int:
    """Where its failures are remembered. Every RSU is node 0, so those go by their addresses."""
    return link.node + _RSU_SLOTS if link.node else sum(link.address) % _RSU_SLOTS


def _is_behind(round_: int, other: int) -> bool:
    return other >= 0 and round_ - other & ROUND_MASK > ROUND_MASK >> 1


class Gradient:
    def __init__(
        self,
        config: "Config",
        beacons: Beacons,
        clock: "Clock",
        mac: Mac,
        count: "Callable[[str], None]",
    ) -> None:
        self._config = config
        self._beacons = beacons
        self._clock = clock
        self._mac = mac
        self._count = count
        self._links = []  # type: list[Link]
        self._penalties = bytearray(_RSU_SLOTS + config.nodes)  # of links that left the table
        self._round = self._parents_round = self._asked = self._wanted = -1
        self._floor = self._cost = NO_ROUTE
        self._hops = self._probes = 0
        self._eager = _EAGER_BEACONS
        self._suspect = None  # type: Link | None  # a link that failed, and gets another chance
        self._proved = None  # type: Link | None  # the last whose trial went well
        self._is_trying = self.is_paused = False
        self._routed_ms = self._sent_ms = self._check_ms = clock.ticks_ms()
        self._due_ms = self._sent_ms  # type: int | None
        mac.beacon = beacons.build(config.node, 0, NO_ROUTE, 0, 0)
        self._chosen = None  # type: Link | None  # the parent, even while the daemon is away
        if config.next_hop is not None and config.next_hop_address:
            self._chosen = Link(config.next_hop, config.next_hop_address)
            self._links.append(self._chosen)
        self.parent = self._chosen

    def heard(self, packet: bytes, address: bytes) -> bool:
        fields = self._beacons.parse(packet)
        if fields is None:
            return False
        node, round_, cost, hops, count = fields
        config, parent = self._config, self._chosen
        now = self._check_ms = self._clock.ticks_ms()
        if cost > self._cost + _POOR_COST and parent and self._hops < config.max_hops:
            self._eager = _EAGER_BEACONS  # it would be far better off with us
            if cost == NO_ROUTE and round_ and not _is_behind(round_, parent.round):
                self._wanted = round_
        if PAUSED <= cost < NO_ROUTE and not parent:  # no newer round will come until it is over
            self.is_paused = True
        is_unmarked = node and cost != NO_ROUTE and (cost ^ count) & 7 and self._mac.tells == SILENT
        if is_unmarked:  # on such a radio, it leaves a parent that is silent for three rounds
            self._eager = _EAGER_BEACONS
        if not may_use(config, node):
            return True
        is_welcome = cost != NO_ROUTE and (
            not parent or (not count + config.node & 15 and cost + _HOP_COST < self._cost)
        )
        link = self._link_to(node, address, cost, is_welcome)
        if link:
            if link.count >= 0 and count != link.count:
                for _ in range(min(8, (count - link.count - 1) & 255)):
                    link.loss += (256 - link.loss) >> 3
                link.loss -= link.loss >> 3
                if link.unmarked and cost != NO_ROUTE:
                    link.unmarked -= 1
            if is_unmarked:
                link.unmarked, link.penalty, link.misses = _MARKS, 0, 0
            link.address, link.heard_ms = address, now
            link.round, link.cost, link.hops, link.count = round_, cost, hops, count
            if is_welcome and link.penalty and link is not parent:
                self._suspect = link
        return True

    def failed(self, link: Link) -> None:
        link.penalty = min(link.penalty + (256 - link.penalty >> 3), _BAD)
        link.misses += 1
        self._check_ms = self._clock.ticks_ms()

    def doubt(self) -> None:
        self._eager = _EAGER_BEACONS

    def tick(self) -> int:
        clock = self._clock
        now = clock.ticks_ms()
        if clock.ticks_diff(self._check_ms, now) <= 0:
            self._check_ms = clock.ticks_add(now, self._config.beacon_ms >> 1)
            self._choose(now)
            self._plan(now)
        if self._due_ms is not None and clock.ticks_diff(self._due_ms, now) <= 0:
            self._advertise(now)
        wait_ms = clock.ticks_diff(self._check_ms, now)
        if self._due_ms is None:
            return wait_ms
        return min(wait_ms, clock.ticks_diff(self._due_ms, now))

    def _link_to(self, node: int, address: bytes, cost: int, is_welcome: bool) -> "Link | None":
        """The table's entry. A newcomer takes the worst one's place if it is better, or welcome."""
        worst, highest = None, 0
        for link in self._links:
            if link.node == node and (node or link.address == address):
                return link
            # One that is no longer heard may have driven off.
            total = _total(link) + (abs(self._clock.ticks_diff(self._check_ms, link.heard_ms)) >> 6)
            if total > highest and link is not self._chosen:
                worst, highest = link, total
        link = Link(node, address)
        link.cost, link.penalty = cost, self._penalties[_slot(link)]
        if link.penalty == _BAD:
            link.misses = _DEAD
        if worst and len(self._links) == _MAX_LINKS:
            if _total(link) >= highest and not is_welcome:
                return None
            self._penalties[_slot(worst)] = worst.penalty
            self._links.remove(worst)
        self._links.append(link)
        return link

    def _rank(self, link: Link, now: int) -> int:
        """What a route over it would cost; NO_ROUTE if it may not be the parent."""
        config = self._config
        age_ms = self._clock.ticks_diff(now, link.heard_ms)
        if not 0 <= age_ms <= _STALE_ROUNDS * config.beacon_ms:
            link.cost = NO_ROUTE
        if link.cost == NO_ROUTE or link.hops >= config.max_hops:
            return NO_ROUTE
        # The more of its beacons are lost, the less its silence says.
        silence = 16 * age_ms // config.beacon_ms - (
            link.loss * link.loss >> 6 if link.loss > 64 else 0
        )
        if link.misses >= (_GONE if silence > 24 else _DEAD):
            return NO_ROUTE
        if link.node and link is not self._chosen:  # staying put closes no loop
            is_same = link.round == self._round
            if link.cost >= self._floor if is_same else _is_behind(link.round, self._round):
                return NO_ROUTE
        is_overdue = silence > 48 + (link.loss >> 1) and (link.unmarked > 0 or not link.node)
        # An RSU's radio acknowledges when its host has died. Only the lack of beacons shows that.
        return _total(link) + _OVERDUE_COST * is_overdue

    def _choose(self, now: int) -> None:
        old = self._chosen
        best = doubtful = None
        lowest = NO_ROUTE
        for link in self._links:
            rank = self._rank(link, now)
            if link is old and rank < NO_ROUTE:  # the weaker a route, the noisier its cost
                rank -= _HYSTERESIS + (rank - _HOP_COST * (link.hops + 1) >> 2)
            if self._config.next_hop is not None or rank < lowest:
                best, lowest = link, rank
            if _GONE <= link.misses < _LAST_CHANCE:
                doubtful = link
        # With no other way, a link that was given up may only have had a bad moment.
        candidate = self._suspect or (not best and doubtful)
        is_untried = self._is_trying or best is not self._proved
        if self._config.next_hop is None and best and best is not old and is_untried:
            candidate, best = candidate or best, None
            for usable in (self._proved, old):  # meanwhile
                if usable and self._rank(usable, now) < NO_ROUTE:
                    best = usable
        elif not self._is_trying:
            self._proved = None
        if candidate and not self._is_trying:
            self._is_trying, self._probes, self._suspect = True, 0, None
            self._mac.probe(candidate)
        if best and best.cost != NO_ROUTE:
            self.is_paused = best.cost >= PAUSED
        self._chosen, self.parent = best, None if self.is_paused else best
        if old and old is not best:
            old.edge = None
            if self._rank(old, now) >= _OVERDUE_COST:  # things are moving
                self._eager = _EAGER_BEACONS

    def tried(self, link: Link, works: bool) -> None:
        """The verdict on a probe. More follow until the link shows itself good or bad."""
        if works:
            self._proved, link.misses, link.penalty = link, 0, link.penalty * 3 >> 2
        else:
            link.misses, link.penalty = link.misses + 1, min(link.penalty + 256 >> 1, _BAD)
        self._probes += 1
        is_good = self._probes > 1 and link.penalty < _GOOD
        if is_good or link.penalty == _BAD or self._probes == _MAX_PROBES:
            self._is_trying = False
            pause_ms = 0 if works else _TRIAL_PAUSE_MS
            self._check_ms = self._clock.ticks_add(self._clock.ticks_ms(), pause_ms)
        else:
            self._mac.probe(link)

    def _plan(self, now: int) -> None:
        """Time the next beacon if there is cause for one, and ask for a round if need be."""
        clock, config, parent = self._clock, self._config, self._chosen
        cost, hops = self._offer(now)
        is_news = hops != self._hops or abs(cost - self._cost) > _HOP_COST
        if is_news or not parent:
            self._eager = _EAGER_BEACONS
        half_rounds = 0 if self._eager else 5
        if parent and hops:
            self._routed_ms = now
            if clock.ticks_diff(now, parent.heard_ms) > 10 * config.beacon_ms:
                self._wanted, self._asked = parent.round, -1
            if self._wanted != self._asked:
                request = self._beacons.build(config.node, self._wanted, NO_ROUTE, 0, 0)
                if self._mac.transmit(parent.address, request):
                    self._asked = self._wanted
                self._wanted = self._asked
        elif clock.ticks_diff(now, self._routed_ms) > _STALE_ROUNDS * config.beacon_ms:
            self._round = -1  # our descendants have timed out, so any round is safe
        if not (parent and hops) or parent.round == self._parents_round:
            half_rounds = 3 if self._eager else 7
        is_time = clock.ticks_diff(now, self._sent_ms) >= half_rounds * config.beacon_ms >> 1
        if self._due_ms is None and (is_news or is_time):
            # At a random moment, so that siblings do not collide.
            self._due_ms = clock.ticks_add(now, 10 + self._mac.urandom(1)[0])

    def _offer(self, now: int) -> "tuple[int, int]":
        """Our cost and hops."""
        parent = self._chosen
        if not parent or parent.cost == NO_ROUTE:
            return NO_ROUTE, 0
        cost = self._rank(parent, now) if self._config.next_hop is None else _total(parent)
        return min(cost, NO_ROUTE), min(parent.hops + 1, 255)

    def _advertise(self, now: int) -> None:
        parent, had_route = self._chosen, self._cost < PAUSED
        cost, self._hops = self._offer(now)
        if cost < NO_ROUTE - 7:  # before the floor is set, which must be a cost that others heard
            cost = cost & ~7 | self._beacons.count + 1 & 7
        self._cost = cost
        if parent and self._hops:
            round_ = parent.round
            if (
                not parent.node
                and _is_behind(round_, self._round + 1 & ROUND_MASK)
                and self._round >= 0
            ):
                # Rounds never go back. This RSU will overtake ours when it hears it.
                round_ = self._round + (round_ != self._parents_round) & ROUND_MASK
            self._floor = min(cost, self._floor) if round_ == self._round else cost
            self._round, self._parents_round = round_, parent.round
        beacon = self._beacons.build(self._config.node, max(self._round, 0), cost, self._hops)
        self._mac.beacon = beacon
        if not self._mac.transmit(BROADCAST, beacon):
            self._count("radio_error")
        # A route won or lost is told twice: along a chain, each beacon lost would cost a round.
        self._due_ms = self._clock.ticks_add(now, 500) if had_route != (cost < PAUSED) else None
        self._sent_ms = now
        self._eager = max(0, self._eager - 1)
