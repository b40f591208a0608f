"""What can be trusted of the past: which ids arrived, when, and by which routes.

Records are stamped by clocks that differ and step. A source's ids rise steadily whatever any clock
does, so where two of its packets were stamped by different clocks, their ids tell how far apart
those clocks are. All times here are on the one scale that this gives, from 0.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np

from rsu_decoder.blame.liveness import MOVING_CHURN
from rsu_decoder.blame.packets import NO_ROUTE, Array, Fate, Packets
from rsu_decoder.pipeline.repeats import MAX_GAP

_MAX_SLOTS = 96  # a quarter of an hour each, in a day
_SLOT_PACKETS = 6  # of each source, at the least

_STEP_BACK_S = 5.0  # a smaller step of a clock does no harm
_STEP_AHEAD_S = 3600.0  # a smaller one is taken for an outage, which is excused
_TICK_S = 1e-6  # keeps apart the packets that one read of the port brought
_SAMPLE = 2000  # of a source's packets, enough to find its usual interval

_KEPT_SHARE = 0.25  # of a real link's packets, at least so many repeat their source's last route
_STEADY_SHARE = 0.4  # of a source's packets must repeat a route, or none of its routes is odd
_MIN_STRANGERS = 4  # fewer made-up relays than this may be real ones that are seldom needed


class History:
    """Its arrays of indices point into `packets`."""

    def __init__(self, packets: Packets, *, paths_are_proved: bool) -> None:
        self.packets = packets
        self.id = packets.source.astype(np.int64) << 48 | packets.seq
        """Ids of different sources lie further apart than those of any two boots."""
        fresh = _by_source(packets, np.flatnonzero(packets.is_genuine))
        self.fresh = fresh[np.argsort(self.id[fresh], kind="stable")]
        """The genuine packets, by source and id."""
        time = _common_time(packets, self.fresh)
        self.time = time - time.min()
        self.interval = _intervals(
            packets.source[self.fresh], packets.seq[self.fresh], self.time[self.fresh]
        )
        senders = np.flatnonzero(np.bincount(packets.source[self.fresh]))
        self.usual_interval = float(np.median(self.interval[senders])) if len(senders) else 1.0
        self.by_time = np.argsort(self.time, kind="stable")
        self.slots = int(np.clip(len(fresh) // (_SLOT_PACKETS * len(senders) or 1), 1, _MAX_SLOTS))
        starts = np.arange(1, self.slots) * len(packets) // self.slots
        self._slot_starts = self.time[self.by_time[starts]]
        self._span = float(self.time.max()) + 1

        self.heard = _by_source(packets, self.by_time[packets.is_genuine[self.by_time]])
        """The genuine packets, by source and time."""
        sound = self.heard[packets.fate[self.heard] == Fate.SOUND]
        has_route = packets.route[sound] != NO_ROUTE
        routed, self._unrouted = sound[has_route], sound[~has_route]
        is_odd = np.zeros(len(routed), bool) if paths_are_proved else _odd_routes(packets, routed)
        self.odd, self.routed = routed[is_odd], routed[~is_odd]
        """Those with a route that is not believed, and with one that is; by source and time."""
        self._keys = self._key(packets.source[self.routed], self.time[self.routed])

    def slot(self, time: Array) -> Array:
        """Slots hold equal numbers of packets, so an outage or a clock's step takes none."""
        return np.searchsorted(self._slot_starts, time, "right")

    def around(self, source: Array, time: Array) -> tuple[Array, Array]:
        """The source's packets with a trusted route just before and after; -1 where none is."""
        if not len(self.routed):
            return np.full(len(source), -1), np.full(len(source), -1)
        at = np.searchsorted(self._keys, self._key(source, time), "right")
        sides = []
        for index in (at - 1, at):
            packet = self.routed[np.clip(index, 0, len(self.routed) - 1)]
            is_own = (index >= 0) & (index < len(self.routed))
            sides.append(np.where(is_own & (self.packets.source[packet] == source), packet, -1))
        return sides[0], sides[1]

    def route_of(self, packet: Array) -> Array:
        return np.where(packet >= 0, self.packets.route[packet], NO_ROUTE)

    @cached_property
    def is_moving(self) -> bool:
        """Whether routes change all the time, as among vehicles."""
        route, source = self.packets.route[self.routed], self.packets.source[self.routed]
        changes = np.count_nonzero((route[1:] != route[:-1]) & (source[1:] == source[:-1]))
        return bool(changes > MOVING_CHURN * len(route))

    @cached_property
    def traffic(self) -> tuple[Array, Array, Array, Array]:
        """The slot, RSU, route and number of sound packets, for each stretch that shares them.

        One whose path was not recovered is taken to have gone as its source's others did.
        """
        packets, unrouted = self.packets, self._unrouted
        before, after = self.around(packets.source[unrouted], self.time[unrouted])
        guessed = self.route_of(np.where(before >= 0, before, after))
        sound = np.concatenate([self.routed, unrouted])
        route = np.concatenate([packets.route[self.routed], guessed])
        slot, rsu = self.slot(self.time[sound]), packets.rsu[sound]
        starts = np.flatnonzero(np.diff(route << 16 | slot << 8 | rsu, prepend=-1))
        return slot[starts], rsu[starts], route[starts], np.diff(starts, append=len(sound))

    def stamp(self, time: float) -> float | None:
        """That time by the clock which stamped the next record."""
        at = np.searchsorted(self.time, time, sorter=self.by_time)
        record = self.by_time[min(int(at), len(self.time) - 1)]
        stamp = float(self.packets.time[record] + time - self.time[record])
        return None if np.isnan(stamp) else round(stamp, 3)

    def time_of(self, stamps: Array) -> Array:
        """The inverse of `stamp`, for reports and outages."""
        known, time = self._stamps
        after = np.minimum(np.searchsorted(known, stamps), len(known) - 1)
        before = np.maximum(after - 1, 0)
        nearest = np.where(stamps - known[before] < known[after] - stamps, before, after)
        aligned: Array = stamps - known[nearest] + time[nearest]
        return aligned

    @cached_property
    def _stamps(self) -> tuple[Array, Array]:
        """The records' stamps in order, and the time of each."""
        stamps = np.nan_to_num(self.packets.time)
        order = np.argsort(stamps, kind="stable")
        return stamps[order], self.time[order]

    def _key(self, source: Array, time: Array) -> Array:
        key: Array = source * self._span + np.clip(time, 0, self._span - 0.5)
        return key


def _by_source(packets: Packets, chosen: Array) -> Array:
    return chosen[np.argsort(packets.source[chosen], kind="stable")]


def _odd_routes(packets: Packets, routed: Array) -> Array:
    """Whether each of `routed`, which is sorted by source and time, has a made-up relay.

    This spots a rewritten field where no seal covers the path. An honest detour leaves the usual
    route by one new link, and goes on by links in use. A made-up relay needs a new link on each
    side.
    """
    route, source, routes = packets.route[routed], packets.source[routed], packets.routes
    repeats = np.diff(route, prepend=-1) == 0
    is_kept = repeats | np.append(repeats[1:], False)[: len(route)]
    is_steady = np.bincount(source, repeats) >= _STEADY_SHARE * np.bincount(source)
    doubted = np.flatnonzero(~is_kept & is_steady[source])
    is_odd = np.zeros(len(routed), bool)
    if len(doubted) < _MIN_STRANGERS:
        return is_odd
    links = routes[:, :-1].astype(np.uint16) << 8 | routes[:, 1:]

    def per_link(chosen: Array) -> Array:
        uses = np.bincount(chosen, minlength=len(routes))
        return np.sum([np.bincount(column, uses, 1 << 16) for column in links.T], 0)  # type: ignore[no-any-return]

    is_new = (per_link(route[is_kept]) < _KEPT_SHARE * per_link(route))[links[route[doubted]]]
    relays = routes[route[doubted], 1:-1]
    is_stranger = is_new[:, :-1] & is_new[:, 1:] & (relays > 0)
    if len(np.unique(relays[is_stranger])) >= _MIN_STRANGERS:
        is_odd[doubted] = is_stranger.any(1)
    return is_odd


def _intervals(source: Array, seq: Array, time: Array) -> Array:
    """The usual time from one id to the next, by node. The packets are sorted by source and id."""
    usual = np.full(256, np.nan)
    starts = np.searchsorted(source, np.arange(257))
    for node in np.flatnonzero(np.diff(starts) > 1):
        own = slice(starts[node], min(starts[node + 1], starts[node] + _SAMPLE))
        ids, spans = np.diff(seq[own]), np.diff(time[own])
        is_step = (ids > 0) & (ids <= MAX_GAP) & (spans > 0)
        if is_step.any():
            # A mean, since some send in bursts; but without the few gaps that a clock's step made.
            gaps = spans[is_step] / ids[is_step]
            usual[node] = np.minimum(gaps, np.quantile(gaps, 0.95, method="lower")).mean()
    is_known = ~np.isnan(usual)
    return np.where(is_known, usual, np.median(usual[is_known]) if is_known.any() else 1.0)


def _common_time(packets: Packets, by_id: Array) -> Array:
    """`by_id` picks the genuine packets, sorted by source and id."""
    time = np.nan_to_num(packets.time) + _TICK_S * np.arange(len(packets))
    clock = np.zeros(len(packets), np.int64)
    follows: dict[int, tuple[int, float]] = {}
    clocks = 0
    for rsu in np.flatnonzero(np.bincount(packets.rsu)):
        own = np.flatnonzero(packets.rsu == rsu)
        steps = np.diff(time[own])
        breaks = np.flatnonzero((steps < -_STEP_BACK_S) | (steps > _STEP_AHEAD_S))
        clock[own] = clocks + np.searchsorted(breaks, np.arange(len(own)))
        for index, step in enumerate(steps[breaks].tolist(), clocks + 1):
            follows[index] = index - 1, min(step, 0.0)
        clocks += len(breaks) + 1
    if clocks == 1:
        return np.asarray(time)
    leads = _leads(packets.source[by_id], packets.seq[by_id], time[by_id], clock[by_id])
    aligned: Array = time - _offsets(clocks, leads, follows)[clock]
    return aligned


def _leads(source: Array, seq: Array, time: Array, clock: Array) -> dict[int, dict[int, float]]:
    """For each clock, how far ahead of it the others are."""
    at = np.flatnonzero((np.diff(clock) != 0) & (source[1:] == source[:-1]))
    at = at[seq[at + 1] - seq[at] <= MAX_GAP]
    expected = (seq[at + 1] - seq[at]) * _intervals(source, seq, time)[source[at]]
    lead = time[at + 1] - time[at] - expected
    samples = defaultdict(list)
    for a, b, seconds in zip(clock[at].tolist(), clock[at + 1].tolist(), lead, strict=True):
        samples[a, b].append(seconds)
        samples[b, a].append(-seconds)
    leads: dict[int, dict[int, float]] = defaultdict(dict)
    for (a, b), seen in sorted(samples.items(), key=lambda item: -len(item[1])):
        leads[a][b] = float(np.median(seen))
    return leads


def _offsets(
    clocks: int, leads: dict[int, dict[int, float]], follows: dict[int, tuple[int, float]]
) -> Array:
    """Where no id ties a clock to the others, it goes on from where its RSU's last one stopped."""
    offsets: dict[int, float] = {}
    for first in range(clocks):
        if first in offsets:
            continue
        before, step = follows.get(first, (first, 0.0))
        offsets[first] = offsets.get(before, 0.0) + step
        reached = [first]
        for clock in reached:
            for other, lead in leads[clock].items():
                if other not in offsets:
                    offsets[other] = offsets[clock] + lead
                    reached.append(other)
    return np.array([offsets[clock] for clock in range(clocks)])
