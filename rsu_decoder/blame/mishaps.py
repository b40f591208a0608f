"""Finds the packets that were lost, spoilt or replayed.

Anyone can send a packet with a bad seal. One counts here only if it took the place of a genuine
one: that never came, and this has its id and came when it was due.
"""

from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.history import History
from rsu_decoder.blame.outages import Outages, outages
from rsu_decoder.blame.packets import UNKNOWN, Array, Fate
from rsu_decoder.pipeline.repeats import MAX_GAP

_HELD_S = 30.0  # relays may keep a packet waiting
_NEAR_IDS = 8  # a source's next id to arrive is rarely further on
_STRANGERS, _NAMED_SHARE = 8, 0.3  # so many are named, and none in more than this of the paths
_MIN_RUN = 8  # spoilt packets in order, to believe in a source that was never heard otherwise


class Mishaps(NamedTuple):
    """Each entry is one packet, or the lost ones of one gap."""

    source: Array
    time: Array
    packets: Array
    record: Array
    """What arrived in its place, or the first copy of a replay; -1 for a loss."""
    streak: Array
    """How many of the source's packets in a row fared like this."""

    def only(self, chosen: Array) -> "Mishaps":
        return Mishaps(*(column[chosen] for column in self))


def spoilt(history: History, records: Array) -> Mishaps:
    records = records[np.argsort(history.id[records], kind="stable")]
    source, time = history.packets.source[records], history.time[records]
    before, after = history.around(source, time)
    _, streak, lengths = np.unique(
        np.maximum(before, after) << 8 | source, return_inverse=True, return_counts=True
    )
    return Mishaps(source, time, np.ones(len(records), int), records, lengths[streak])


def looks_forged(history: History, false: Mishaps) -> bool:
    """Honest detours share a few relays. Forged paths name ever new ones, or fit no path at all."""
    packets = history.packets
    is_odd = packets.fate[false.record] == Fate.SOUND
    if 2 * np.count_nonzero(is_odd) < len(is_odd):
        return True
    odd = false.only(is_odd)
    claimed = packets.routes[packets.route[odd.record]]
    usual = np.hstack(
        [packets.routes[history.route_of(side)] for side in history.around(odd.source, odd.time)]
    )
    strangers = claimed[(claimed[:, :, None] != usual[:, None, :]).all(2) & (claimed > 0)]
    senders = np.count_nonzero(np.bincount(packets.source))
    most_named = np.bincount(strangers, minlength=1).max()
    is_varied = len(np.unique(strangers)) >= min(_STRANGERS, senders / 3)
    return bool(is_varied and most_named <= max(_NAMED_SHARE, 4 / senders) * len(claimed))


def bad_seals(history: History) -> Array:
    """The records with a bad seal that stand for a genuine packet, one for each id."""
    packets, fresh = history.packets, history.fresh
    bad = np.flatnonzero((packets.fate == Fate.BAD_SEAL) | (packets.fate == Fate.BAD_LOOP))
    ids, first = np.unique(history.id[bad], return_index=True)
    bad = bad[first]
    if not len(bad) or not len(fresh):
        return bad[:0]
    time, interval = history.time[bad], history.interval[packets.source[bad]]
    at = np.searchsorted(history.id[fresh], ids)
    sides = fresh[np.maximum(at - 1, 0)], fresh[np.minimum(at, len(fresh) - 1)]
    is_due = np.zeros(len(bad), bool)
    is_copy = history.id[sides[1]] == ids
    for side in sides:
        steps = ids - history.id[side]
        late = np.abs(time - history.time[side] - steps * interval)
        is_due |= (np.abs(steps) <= MAX_GAP) & (late <= _HELD_S + np.abs(steps) * interval / 4)
    is_between = (
        (np.abs(history.id[sides[1]] - history.id[sides[0]]) <= MAX_GAP)
        & (history.time[sides[0]] <= time)
        & (time <= history.time[sides[1]])
        & (history.id[sides[0]] < ids)
        & (ids < history.id[sides[1]])
    )
    chosen: Array = bad[(is_due | is_between | _never_sound(history, bad)) & ~is_copy]
    return chosen


def _never_sound(history: History, bad: Array) -> Array:
    """Whether each is from a source that sends steadily and has no genuine packet at all.

    One such source has the wrong key. Several behind one radio may share a relay that spoils all.
    """
    source, relay = history.packets.source[bad], history.packets.last_relay[bad]
    is_heard = np.bincount(history.packets.source[history.fresh], minlength=256) > 0
    is_next = (np.diff(history.id[bad]) <= _NEAR_IDS) & (np.diff(history.time[bad]) > 0)
    run = np.cumsum(~np.append(False, is_next))
    is_steady = (np.bincount(run)[run] >= _MIN_RUN) & ~is_heard[source] & (relay != UNKNOWN)
    pairs = np.unique(relay[is_steady].astype(int) << 8 | source[is_steady])
    is_shared: Array = is_steady & (np.bincount(pairs >> 8, minlength=256)[relay] > 1)
    return is_shared


def losses(history: History, bad: Array) -> tuple[Mishaps, dict[int, Outages]]:
    """The gaps in the sources' ids, but for those that an RSU's outage excuses."""
    packets = history.packets
    arrived = np.concatenate([history.fresh, bad])
    arrived = arrived[np.argsort(history.id[arrived], kind="stable")]
    steps = np.diff(history.id[arrived])
    at = np.flatnonzero((steps > 1) & (steps <= MAX_GAP))
    before, after, lost = arrived[at], arrived[at + 1], steps[at] - 1
    source, since, until = packets.source[before], history.time[before], history.time[after]
    deaf = outages(history, since + (until - since) / (lost + 1), packets.rsu[before])
    is_excused = np.zeros(len(at), bool)
    for rsu, spans in deaf.items():
        # Over a longer gap it may have moved to an RSU whose records have yet to come.
        has_served = np.bincount(packets.source[packets.rsu == rsu], minlength=256) > 0
        is_near = (packets.rsu[before] == rsu) | (packets.rsu[after] == rsu)
        is_excused |= (is_near | has_served[source] & (lost > 1)) & (spans.within(since, until) > 0)
    gaps = Mishaps(source, (since + until) / 2, lost, np.full(len(at), -1), lost)
    return gaps.only(~is_excused), deaf


def replays(history: History, window_s: float, *, is_sealed: bool) -> Mishaps:
    """With no seals a replay is marked as a duplicate, and only its lateness tells."""
    packets, fresh = history.packets, history.fresh
    again = np.flatnonzero(packets.fate == (Fate.REPLAY if is_sealed else Fate.REPEAT))
    again = again[: len(again) * bool(len(fresh))]
    at = np.searchsorted(history.id[fresh], history.id[again])
    first = fresh[np.minimum(at, len(fresh) - 1)]
    is_late = is_sealed | (history.time[again] - history.time[first] > window_s)
    first, copies = np.unique(
        first[is_late & (history.id[first] == history.id[again])], return_counts=True
    )
    ones = np.ones(len(first), int)
    return Mishaps(packets.source[first], history.time[first], copies, first, ones)
