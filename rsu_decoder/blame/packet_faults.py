"""Finds the packets that were lost, damaged or replayed, and those that have an innocent cause.

Anyone can send a packet with a bad seal. One counts here only if it took the place of a genuine
one: that never came, and this has its id and came when it was due.

A loss is a gap in a source's ids. It is excused if the RSU was not listening, or if a node on its
route was restarting, as after `ncee push`.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.history import History
from rsu_decoder.blame.packets import UNKNOWN, Array, Fate
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.store.query import Outage

LONG_GAP = 3
"""More losses in a row than this are one event, and no more evidence than one loss."""

_HELD_S = 30.0  # relays may keep a packet waiting
_NEAR_IDS = 8  # a source's next id to arrive is rarely further on
_STRANGERS, _NAMED_SHARE = 8, 0.3  # so many are named, and none in more than this of the paths
_DEEP_HOPS = 12
_MIN_RUN = 8  # damaged packets in order, to believe in a source that was never heard otherwise
_RECOVERY_S = 60.0  # after an outage or a restart, until routes are back and queues are empty
_RESTARTS_AN_HOUR = 4  # a node that restarts more often is at fault itself
_LONG_QUIET = 3.5  # intervals: every source has missed its turn three times
_QUIET_LOSSES = 4  # so many sources' packets in a row, with none arriving in between
_QUIET_SHARE = 0.2  # of the time; more is the way this network loses packets, not an outage


class Faults(NamedTuple):
    """Each entry is one packet, or the lost ones of one gap."""

    source: Array
    time: Array
    packets: Array
    record: Array
    """What arrived in its place, or the first copy of a replay; -1 for a loss."""
    streak: Array
    """How many of the source's packets in a row fared like this."""

    def only(self, chosen: Array) -> "Faults":
        return Faults(*(column[chosen] for column in self))


def damaged(history: History, records: Array) -> Faults:
    records = records[np.argsort(history.id[records], kind="stable")]
    source, time = history.packets.source[records], history.time[records]
    before, after = history.around(source, time)
    _, streak, lengths = np.unique(
        np.maximum(before, after) << 8 | source, return_inverse=True, return_counts=True
    )
    return Faults(source, time, np.ones(len(records), int), records, lengths[streak])


def looks_forged(history: History, false: Faults) -> bool:
    """Honest detours share a few relays. Forged paths name ever new ones, or fit no path at all."""
    packets = history.packets
    is_odd = packets.fate[false.record] == Fate.SOUND
    if 2 * np.count_nonzero(is_odd) < len(is_odd):
        return True
    if history.is_moving and packets.hops[history.fresh].max() > _DEEP_HOPS:
        return False  # along a dense road, honest detours name ever new relays too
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
    bad = np.flatnonzero(packets.fate == Fate.BAD_SEAL)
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
    stands_in = (is_due | is_between | _from_sources_never_heard(history, bad)) & ~is_copy
    # One who forges each of a source's ids also hits those that are lost by chance.
    source = packets.source[bad]
    is_forged = np.bincount(source, is_copy) > np.bincount(source, stands_in)
    chosen: Array = bad[stands_in & ~is_forged[source]]
    return chosen


def _from_sources_never_heard(history: History, bad: Array) -> Array:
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


class Gaps(NamedTuple):
    """Runs of missing ids, each with the packets before and after it."""

    before: Array
    after: Array
    lost: Array
    since: Array
    until: Array


def find_gaps(history: History, bad: Array) -> Gaps:
    """`bad` are the records that stand for a genuine packet, which was not lost."""
    arrived = np.concatenate([history.fresh, bad])
    arrived = arrived[np.argsort(history.id[arrived], kind="stable")]
    steps = np.diff(history.id[arrived])
    at = np.flatnonzero((steps > 1) & (steps <= MAX_GAP))
    before, after = arrived[at], arrived[at + 1]
    times = history.time[before], history.time[after]
    return Gaps(before, after, steps[at] - 1, np.minimum(*times), np.maximum(*times))


def find_outages(history: History, gaps: Gaps, stored: Sequence[Outage]) -> list[Outage]:
    """On the history's time scale, each with the time that the network needs to recover.

    Older databases store none, so an RSU that heard nothing when it should have is also taken to
    have been out.
    """
    packets, found = history.packets, []
    for one in stored:
        since, until = history.time_of(np.array(one[:2])).tolist()
        found.append(Outage(since, until + _RECOVERY_S, one.rsu))
    ordered, rsus = history.time[history.by_time], packets.rsu[history.by_time]
    first_due = gaps.since + (gaps.until - gaps.since) / (gaps.lost + 1)
    for rsu, name in enumerate(packets.rsu_names):
        heard = np.concatenate([ordered[:1], ordered[rsus == rsu], ordered[-1:]])
        quiet = np.diff(heard)
        is_long = quiet > _LONG_QUIET * history.usual_interval
        due = np.searchsorted(heard[1:-1], first_due[packets.rsu[gaps.before] == rsu])
        is_short = (np.bincount(due, minlength=len(quiet)) >= _QUIET_LOSSES) & ~is_long
        if quiet[is_short].sum() > _QUIET_SHARE * quiet[~is_long].sum():
            is_short[:] = False
        for at in np.flatnonzero(is_long | is_short).tolist():
            found.append(Outage(heard[at], heard[at + 1] + min(quiet[at], _RECOVERY_S), name))
    return found


def overlap(spans: Sequence[tuple[float, float] | Outage], since: Array, until: Array) -> Array:
    """Whether each time from `since` to `until` meets one of the spans."""
    starts, ends = np.array([(-np.inf, -np.inf), *sorted(span[:2] for span in spans)]).T
    meets: Array = np.maximum.accumulate(ends)[np.searchsorted(starts, until) - 1] > since
    return meets


def losses(
    history: History, gaps: Gaps, outages: Sequence[Outage], restarts: Sequence[tuple[int, float]]
) -> Faults:
    """The gaps that have no excuse. `restarts` has a node and a time for each."""
    packets, (before, after, lost, since, until) = history.packets, gaps
    source = packets.source[before]
    is_excused = np.zeros(len(lost), bool)
    for rsu, name in enumerate(packets.rsu_names):
        # Over a longer gap it may have moved to an RSU whose records have yet to come.
        has_served = np.bincount(packets.source[packets.rsu == rsu], minlength=256) > 0
        is_near = (packets.rsu[before] == rsu) | (packets.rsu[after] == rsu)
        own = [one for one in outages if one.rsu in (None, name)]
        is_excused |= (is_near | has_served[source] & (lost > 1)) & overlap(own, since, until)
    routes = np.hstack([packets.routes[packets.route[side]] for side in (before, after)])
    most = _RESTARTS_AN_HOUR * max(1, history.time.max() / 3600)
    for node, times in Counter(node for node, _ in restarts).items():
        if times <= most:
            spans = [(time, time + _RECOVERY_S) for one, time in restarts if one == node]
            at = np.flatnonzero(overlap(spans, since, until))
            is_excused[at] |= (routes[at] == node).any(1)
    return Faults(source, (since + until) / 2, lost, np.full(len(lost), -1), lost).only(~is_excused)


def replays(
    history: History, outages: Sequence[Outage], window_s: float, *, is_sealed: bool
) -> Faults:
    """With no seals a replay is marked as a duplicate, and only its lateness tells.

    A node that missed an acknowledgement just before an outage sends its packet again after it.
    """
    packets, fresh = history.packets, history.fresh
    again = np.flatnonzero(packets.fate == (Fate.REPLAY if is_sealed else Fate.REPEAT))
    at = np.searchsorted(history.id[fresh], history.id[again])
    first = fresh[np.minimum(at, len(fresh) - 1)]
    is_late = is_sealed | (history.time[again] - history.time[first] > window_s)
    was_held = overlap(outages, history.time[again], history.time[again])
    first, copies = np.unique(
        first[is_late & ~was_held & (history.id[first] == history.id[again])], return_counts=True
    )
    ones = np.ones(len(first), int)
    return Faults(packets.source[first], history.time[first], copies, first, ones)
