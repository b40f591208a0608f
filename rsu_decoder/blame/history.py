"""What can be trusted of the past: which ids arrived, and each source's routes over time."""

from functools import cached_property

import numpy as np

from rsu_decoder.blame.odd_routes import odd_routes
from rsu_decoder.blame.packets import NO_ROUTE, Array, Fate, Packets
from rsu_decoder.blame.timeline import common_time, intervals

_MAX_SLOTS = 96  # a quarter of an hour each, in a day
_MOVING_CHURN = 0.15  # of packets take another route than their source's last
_SLOT_PACKETS = 6  # of each source, at the least


class History:
    """Its arrays of indices point into `packets`."""

    def __init__(self, packets: Packets, *, paths_are_proved: bool) -> None:
        self.packets = packets
        self.id = packets.source.astype(np.int64) << 48 | packets.seq
        """Ids of different sources lie further apart than those of any two boots."""
        fresh = _by_source(packets, np.flatnonzero(packets.fate <= Fate.LOOPED))
        self.fresh = fresh[np.argsort(self.id[fresh], kind="stable")]
        """The genuine packets, by source and id."""
        time = common_time(packets, self.fresh)
        self.time = time - time.min()
        self.interval = intervals(
            packets.source[self.fresh], packets.seq[self.fresh], self.time[self.fresh]
        )
        senders = np.flatnonzero(np.bincount(packets.source[self.fresh]))
        self.usual_interval = float(np.median(self.interval[senders])) if len(senders) else 1.0
        self.by_time = np.argsort(self.time, kind="stable")
        self.slots = int(np.clip(len(fresh) // (_SLOT_PACKETS * len(senders) or 1), 1, _MAX_SLOTS))
        starts = np.arange(1, self.slots) * len(packets) // self.slots
        self._slot_starts = self.time[self.by_time[starts]]
        self._span = float(self.time.max()) + 1

        self.heard = _by_source(packets, self.by_time[packets.fate[self.by_time] <= Fate.LOOPED])
        """The genuine packets, by source and time."""
        sound = self.heard[packets.fate[self.heard] == Fate.SOUND]
        has_route = packets.route[sound] != NO_ROUTE
        routed, self._unrouted = sound[has_route], sound[~has_route]
        is_odd = np.zeros(len(routed), bool) if paths_are_proved else odd_routes(packets, routed)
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
        return bool(changes > _MOVING_CHURN * len(route))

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
        """The time that the first record from `time` on was stored with."""
        at = np.searchsorted(self.time, time, sorter=self.by_time)
        stamp = float(self.packets.time[self.by_time[min(int(at), len(self.time) - 1)]])
        return None if np.isnan(stamp) else stamp

    def _key(self, source: Array, time: Array) -> Array:
        key: Array = source * self._span + np.clip(time, 0, self._span - 0.5)
        return key


def _by_source(packets: Packets, chosen: Array) -> Array:
    return chosen[np.argsort(packets.source[chosen], kind="stable")]
