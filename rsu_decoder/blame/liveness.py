"""Whether a node is silent, since when, and what its own rhythm is.

This is the one definition of silence, for blame, the map, `ncee nodes` and Home Assistant:

- Any genuine packet that a node sent or relayed, and any report, shows that it lives.
- A node that sends at a steady pace is silent after six missed readings. Any node that reports is
  silent after three missed reports, whatever its application does. The shorter limit counts.
- Time in which the RSU was not listening does not count.
- An id that was never flashed or heard is spare, and a revoked node is not missed.
"""

import math
import threading
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.pipeline.report import Report
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.store.query import Outage

RHYTHM_PACKETS = 16
"""So many of a node's latest packets show its rhythm."""
MOVING_CHURN = 0.15
"""Where a larger share of packets change route, nodes are taken to move, as vehicles do."""

_MISSED_READINGS = 6
_MISSED_REPORTS = 3.2  # three, and some slack for one that waited in a queue
_MIN_SILENT_S = 60.0
_REVOKING_S = 600.0  # for a revocation to reach every RSU's copy of the folder
_TOLERANCE = 0.2  # of the mean interval, within which a gap is regular
_REGULAR_SHARE = 0.6  # packets sent at random times reach this about once in 10,000
_LEAST_GAPS = 10  # to believe in a pace that the settings do not name
_SLOW_S, _LEAST_SLOW_GAPS = 30.0, 4  # no burst is so slow, so fewer will do
_CHURN_PACKETS = 2000  # the share of route changes is taken over about so many
_LEAST_CHURN_PACKETS = 100

State = Literal["alive", "awaited", "silent", "revoked", "spare"]
Arrivals = Sequence[tuple[float, int]]
"""The time and id of a node's packets, oldest first."""


class NodeStatus(NamedTuple):
    state: State
    """A node is "awaited" until it is first heard or its limit has passed."""
    last_heard: float | None
    interval_s: float | None
    """How often it is expected: its readings' pace, or else its reports'."""
    limit_s: float | None
    """A longer quiet is silence. None for a node with no rhythm, which is never called silent."""


class Rhythm(NamedTuple):
    interval_s: float | None
    limit_s: float | None


@dataclass(slots=True)
class Activity:
    """What has been heard of one node."""

    first_heard: float = math.inf
    last_heard: float | None = None
    readings: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=RHYTHM_PACKETS))
    reports: deque[tuple[float, int]] = field(default_factory=lambda: deque(maxlen=RHYTHM_PACKETS))
    longest_pause_s: float = 0.0
    """Between two readings in a row."""
    app_mark: int | None = None
    rsu: str | None = None
    route: NodePath | None = None


def rhythm(network: Network, node: int, activity: Activity, least_readings: int = 0) -> Rhythm:
    """Until it has sent `least_readings`, a node goes by its reports alone."""
    options = [_report_rhythm(network, activity)]
    if len(activity.readings) >= least_readings:
        options.append(_reading_rhythm(network, node, activity))
    known = [option for option in options if option]
    interval_s, limit_s = min(known, key=lambda one: one[1], default=(None, None))
    chosen_s = network.settings.rsu.silent_s
    return Rhythm(interval_s, limit_s if chosen_s is None else chosen_s or None)


def _reading_rhythm(network: Network, node: int, activity: Activity) -> tuple[float, float] | None:
    reading_s, gaps = network.settings.node.reading_s, _gaps(activity.readings)
    pace_s = _steady_pace(gaps)
    runs_default_app = network.app_path(node) is None and not activity.app_mark
    if runs_default_app and not gaps:
        pace_s = reading_s
    if not pace_s:
        return None
    limit_s = max(_MIN_SILENT_S, _MISSED_READINGS * pace_s)
    if not runs_default_app or abs(pace_s - reading_s) > _TOLERANCE * reading_s:
        if len(gaps) < (_LEAST_GAPS if pace_s < _SLOW_S else _LEAST_SLOW_GAPS):
            return None
        limit_s = max(limit_s, 2 * activity.longest_pause_s)  # it may send in long bursts
    # If it has been heard long after a reading was due, only its application has gone quiet.
    if activity.readings:
        overdue = activity.readings[-1][0] + 2 * pace_s
    else:
        overdue = activity.first_heard + limit_s
    return None if (activity.last_heard or -math.inf) > overdue else (pace_s, limit_s)


def _report_rhythm(network: Network, activity: Activity) -> tuple[float, float] | None:
    """A radio keeps the period that it was flashed with, and old firmware sends no reports."""
    report_s = network.settings.node.report_s
    if not report_s or not (activity.reports or activity.last_heard is None):
        return None
    pace_s = max(report_s, _steady_pace(_gaps(activity.reports)) or 0)
    return pace_s, max(_MIN_SILENT_S, _MISSED_REPORTS * pace_s)


def _gaps(arrivals: Arrivals) -> list[float]:
    """The seconds from one id to the next, which a lost packet does not lengthen."""
    return [
        (time - earlier) / (seq - earlier_seq)
        for (earlier, earlier_seq), (time, seq) in pairwise(arrivals)
        if 0 < seq - earlier_seq <= MAX_GAP
    ]


def _steady_pace(gaps: Sequence[float]) -> float | None:
    """The mean gap, if most are near it. Readings that were held and came late keep the mean."""
    mean = sum(gaps) / len(gaps) if gaps else 0.0
    regular = sum(abs(gap - mean) <= _TOLERANCE * mean for gap in gaps)
    return mean if mean > 0 and regular >= _REGULAR_SHARE * len(gaps) else None


def is_still_revoked(network: Network, node: int, last_heard: float | None) -> bool:
    """A node heard well after its revocation has been flashed again, if not from this folder."""
    revoked_at = network.secrets.revoked_at.get(node, -math.inf)
    is_back = last_heard is not None and last_heard > revoked_at + _REVOKING_S
    return network.is_revoked(node) and not is_back


def listening_s(since: float, until: float, outages: Iterable[Outage], rsu: str | None) -> float:
    """The part of that time in which `rsu` was listening."""
    deaf_s, reached = 0.0, since
    for start, end in sorted(one[:2] for one in outages if one.rsu in (None, rsu)):
        deaf_s += max(0.0, min(end, until) - max(start, reached))
        reached = max(reached, end)
    return until - since - deaf_s


class Liveness:
    """One thread adds packets while others ask. Times are those of the records."""

    def __init__(self, network: Network, started: float, expected: Collection[int] = ()) -> None:
        """`expected` has nodes to wait for beside the flashed ones, such as a simulation's."""
        self.network = network
        self.outages: Sequence[Outage] = ()
        self._started, self._expected = started, expected
        self._lock = threading.Lock()
        self._nodes: dict[int, Activity] = defaultdict(Activity)
        self._routed = self._rerouted = 0

    def add(self, records: Iterable[Record], reports: Iterable[Report] = ()) -> None:
        with self._lock:
            for record in records:
                if record.time is not None and record.fresh:
                    self._add_reading(record, record.time)
            for report in reports:
                record = report.record
                if record.time is not None and record.fresh:
                    activity = self._hear(record, record.time)
                    if not activity.reports or record.time > activity.reports[-1][0]:
                        activity.reports.append((record.time, record.seq))
                        activity.app_mark = report.app_mark

    def shift(self, by_s: float) -> None:
        """The wall clock has stepped, which must age nothing."""
        with self._lock:
            self._started += by_s
            for one in self._nodes.values():
                one.first_heard += by_s
                one.last_heard = None if one.last_heard is None else one.last_heard + by_s
                for arrivals in (one.readings, one.reports):
                    for _ in range(len(arrivals)):
                        time, seq = arrivals.popleft()
                        arrivals.append((time + by_s, seq))

    def status(self, node: int, now: float) -> NodeStatus:
        network = self.network
        with self._lock:
            activity = self._nodes[node]
            interval_s, limit_s = rhythm(network, node, activity)
            last_heard, rsu = activity.last_heard, activity.rsu
        since = self._started if last_heard is None else last_heard
        state: State = "awaited" if last_heard is None else "alive"
        if last_heard is None and node not in network.addresses and node not in self._expected:
            state = "spare"
        elif limit_s and listening_s(since, now, self.outages, rsu) > limit_s:
            state = "silent"
        if state != "alive" and is_still_revoked(network, node, last_heard):
            state = "revoked"
        return NodeStatus(state, last_heard, interval_s, limit_s)

    @property
    def is_moving(self) -> bool:
        """Whether routes change all the time, as among vehicles, where silence is no fault."""
        return self._rerouted > MOVING_CHURN * max(self._routed, _LEAST_CHURN_PACKETS)

    def _add_reading(self, record: Record, time: float) -> None:
        activity = self._hear(record, time)
        if activity.readings:
            earlier, seq = activity.readings[-1]
            if time < earlier or record.seq == seq:  # an RSU's backlog, or known already
                return
            if record.seq == seq + 1 and time - earlier > activity.longest_pause_s:
                activity.longest_pause_s = time - earlier
        activity.readings.append((time, record.seq))
        if record.path:
            self._routed += 1
            self._rerouted += activity.route not in (None, record.path)
            activity.route = record.path
            if self._routed > _CHURN_PACKETS:
                self._routed, self._rerouted = self._routed // 2, self._rerouted // 2

    def _hear(self, record: Record, time: float) -> Activity:
        nodes = self._nodes
        is_sure = record.path and record.status != "guess"
        for node in record.path[:-1] if record.path and is_sure else (record.source,):
            activity = nodes[node]
            if activity.last_heard is None:
                activity.first_heard = time
            if activity.last_heard is None or time > activity.last_heard:
                activity.last_heard, activity.rsu = time, record.rsu
        if time < self._started:
            self._started = time
        return nodes[record.source]
