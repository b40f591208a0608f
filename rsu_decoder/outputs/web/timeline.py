"""The last day, read from the database: delivery, findings, silences, outages and values.

Each clock hour is read once and kept as a summary by node and minute. It is read again when its
number of rows changes, as by new records, an RSU's backlog or a rescue. The reading is done a part
at a time in the thread of a web request, on a connection of its own. So records do not wait for it,
and it costs nothing while nobody looks at the page.
"""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.liveness import listening_s
from rsu_decoder.blame.stored import stored_findings
from rsu_decoder.common.errors import NceeError
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.web.alerts import nodes_text, sentence
from rsu_decoder.outputs.web.network_view import NetworkView
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.store.query import Filter, Outage, count_records, stored_outages
from rsu_decoder.store.rows import FRESH
from rsu_decoder.store.scan import integers, scan
from rsu_decoder.store.schema import TABLES, Table

_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_IDS = 256
_LEAST_MINUTES = 10  # shown, however young the database is
_READ_S = 0.3  # for one request; the page then asks again
_REST = 20  # times as long as the last reading took, before looking for changes
_REST_S = (2.0, 120.0)  # the least and the most
_MAX_JUDGED = 150_000  # records of an hour that blame sees: 255 nodes send 92,000
_MAX_DECODED = 2000  # payloads of one node in an hour; of more, every nth is taken
_MAX_EVENTS = 100  # of each kind: the newest
_SAME_FINDING_S = 900.0  # a finding that comes back within this time has never ended
_TOGETHER_S = 120.0  # silences that begin and end this close are one event
_REPORTS_MISSED = 3

Array = NDArray[Any]


class Event(NamedTuple):
    kind: Literal["finding", "silence", "outage"]
    since: float
    until: float
    """Infinite while it lasts."""
    text: str
    nodes: Sequence[int] = ()

    def to_json(self) -> dict[str, Any]:
        key = "-".join(map(str, (self.kind, round(self.since), *self.nodes[:1])))
        until = None if self.until == math.inf else self.until
        return self._asdict() | {"key": key, "until": until}


class _Packets(NamedTuple):
    """Fresh ones, in order of source and then time."""

    source: Array
    time: Array
    seq: Array


@dataclass
class _Hour:
    """Its arrays have a row for each node and a column for each minute."""

    start: int
    version: object
    received: Array
    lost: Array
    first_heard: Array
    last_heard: Array
    """Seconds into the hour, of a record or a report; NaN in a minute with none."""
    ends: _Packets
    """Each node's first and last packet, from which the gaps between hours are counted."""
    judged_from: float
    """Blame sees the records from this time on."""
    findings: list[Finding] = field(default_factory=list)
    values: dict[int, dict[tuple[str, str], Array]] = field(default_factory=dict)
    """Of the nodes that were asked for, by name and unit: rows of time, least, mean, greatest."""
    up_to_date: set[int | None] = field(default_factory=set)
    """The nodes whose values are of this version, and None if the findings are."""


class Timeline:
    def __init__(self, database: Path, view: NetworkView) -> None:
        self._database, self._view = database, view
        self._reading = threading.Lock()
        self._hours: dict[int, _Hour] = {}
        self._unread: dict[int, object] = {}  # the version of each hour that must be read
        self._outages: list[Outage] = []
        self._looked_at, self._spent_s = -math.inf, 0.0

    def day(self, now: float, node: int | None = None) -> dict[str, Any]:
        """Of the whole network, or of one node with its values."""
        is_complete, error = False, None
        # Requests must not queue up here, where they would use up the server's connections.
        if self._reading.acquire(timeout=_READ_S):
            try:
                is_complete = self._read_some(now, node)
            except NceeError as failure:
                is_complete, error = True, str(failure)
            finally:
                self._reading.release()
        hours = [hour for _, hour in sorted(self._hours.copy().items())]
        since, received, lost = _delivery(hours, now, node)
        events = []
        for kind in (
            self._findings(hours),
            self._silences(hours, now, node),
            self._outage_events(),
        ):
            wanted = [
                event
                for event in kind
                if event.until > since and event.since <= now
                if node is None or node in event.nodes or event.kind == "outage"
            ]
            events += sorted(wanted, key=lambda event: event.until)[-_MAX_EVENTS:]
        events.sort(key=lambda event: (event.until, event.since), reverse=True)
        return {
            "since": since,
            "until": now,
            "step_s": _MINUTE,
            "received": received.astype(int).tolist(),
            "lost": lost.round(3).tolist(),
            "events": [event.to_json() for event in events],
            "values": _values(hours, node, since) if node else [],
            "is_complete": is_complete,
            "error": error,
        }

    def _read_some(self, now: float, node: int | None) -> bool:
        """Returns whether all is read. Delivery comes first, since it takes the least time."""
        began, network = time.monotonic(), self._view.network
        rest_s = min(max(_REST * self._spent_s, _REST_S[0]), _REST_S[1])
        if not self._unread and began >= self._looked_at + self._spent_s + rest_s:
            self._looked_at, self._spent_s = began, 0.0
            self._look_for_changes(now, network)
        has_more = True
        while has_more:
            has_more = self._read_delivery() or self._read_details(network, node)
            if time.monotonic() - began > _READ_S:
                break
        self._spent_s += time.monotonic() - began
        return not has_more

    def _look_for_changes(self, now: float, network: Network) -> None:
        # The daemon that would end an open "stopped" is this one.
        outages = stored_outages(self._database, now - _DAY)
        self._outages = [one for one in outages if one.cause != "stopped" or one.until < math.inf]
        kept = {}
        for start in range(int((now - _DAY) // _HOUR) * _HOUR, int(now) + 1, _HOUR):
            rows = [count_records(self._database, start, start + _HOUR, table) for table in TABLES]
            if any(rows) and (hour := self._hours.get(start)):
                kept[start] = hour
            if any(rows) and not (start in kept and kept[start].version == (rows, network)):
                self._unread[start] = rows, network
        self._hours = kept

    def _read_delivery(self) -> bool:
        """Of the newest hour that needs it, if there is one."""
        if not self._unread:
            return False
        start, version = self._unread.popitem()
        hour = _read_hour(self._database, start, version)
        if before := self._hours.get(start):  # these are shown until they too are read again
            hour.findings, hour.values = before.findings, before.values
        self._hours[start] = hour
        return True

    def _read_details(self, network: Network, node: int | None) -> bool:
        """The node's values, or with no node the findings, of the newest hour that lacks them."""
        for start, hour in sorted(self._hours.items(), reverse=True):
            if node not in hour.up_to_date:
                hour.up_to_date.add(node)  # first, so that an hour that fails stops no other
                if node:
                    hour.values[node] = _read_values(self._database, network, hour, node)
                else:
                    wanted = Filter(hour.judged_from, start + _HOUR)
                    hour.findings = stored_findings(self._database, network, wanted)
                return True
        return False

    def _findings(self, hours: list[_Hour]) -> Iterator[Event]:
        """One that lasts through several hours is one event, with the text of its worst hour."""
        spells: dict[object, list[tuple[float, float, Finding]]] = defaultdict(list)
        found = [(one, hour.start) for hour in hours for one in hour.findings]
        found += [(one, hours[-1].start) for one in self._view.findings if hours]
        for one, start in found:
            if one.kind != "silence":  # `_silences` has those, and the ones that ended too
                since = start if one.since is None else one.since
                spells[one.kind, one.nodes[:1]].append((since, one.until or since, one))
        for same in spells.values():
            same.sort(key=lambda spell: spell[0])
            while same:
                since, until, worst = same.pop(0)
                while same and same[0][0] - until < _SAME_FINDING_S:
                    _, later, one = same.pop(0)
                    until, worst = max(until, later), max(worst, one, key=lambda f: f.packets)
                remark = " (in its worst hour)" * (until - since > _HOUR)
                yield Event("finding", since, until, sentence(worst.text) + remark, worst.nodes)

    def _silences(self, hours: list[_Hour], now: float, only: int | None) -> Iterator[Event]:
        view = self._view
        if view.liveness.is_moving:
            return
        nodes = [only] if only else range(1, view.network.settings.nodes)
        groups: list[tuple[float, float, list[int]]] = []
        for since, until, node in sorted(self._quiet_spells(hours, now, nodes)):
            for start, end, members in groups[-_IDS:]:
                ends_alike = until == end or abs(until - end) < _TOGETHER_S
                if since - start < _TOGETHER_S and ends_alike and node not in members:
                    members.append(node)
                    break
            else:
                groups.append((since, until, [node]))
        for since, until, members in groups:
            verb = (("was", "were"), ("is", "are"))[until == math.inf][len(members) > 1]
            text = sentence(f"{nodes_text(sorted(members), view.network)} {verb} silent")
            yield Event("silence", since, until, text, sorted(members))

    def _quiet_spells(
        self, hours: list[_Hour], now: float, nodes: Iterable[int]
    ) -> Iterator[tuple[float, float, int]]:
        view = self._view
        if not hours:
            return
        first = np.hstack([hour.first_heard.astype(float) + hour.start for hour in hours])
        last = np.hstack([hour.last_heard.astype(float) + hour.start for hour in hours])
        has_readings = np.hstack([hour.received > 0 for hour in hours])
        began = float(np.fmin.reduce(first, axis=None))
        # After a report alone, a node is expected at the pace of its reports.
        report_limit_s = _REPORTS_MISSED * view.network.settings.node.report_s
        for node in nodes:
            status = view.liveness.status(node, now)
            if status.state == "silent":
                yield status.last_heard or min(began, view.started), math.inf, node
            if not status.limit_s or not len(heard := np.flatnonzero(~np.isnan(first[node]))):
                continue
            # One that was first heard late in a full day was silent when the day began.
            before = began if began <= now - _DAY else first[node, heard[0]]
            since, until = np.append(before, last[node, heard[:-1]]), first[node, heard]
            limits = np.where(
                np.append(False, has_readings[node, heard[:-1]]),
                status.limit_s,
                max(status.limit_s, report_limit_s),
            )
            for at in np.flatnonzero(until - since > limits)[-_MAX_EVENTS:]:
                rsu = view.rsu_of(node)
                if listening_s(since[at], until[at], self._outages, rsu) > limits[at]:
                    yield float(since[at]), float(until[at]), node

    def _outage_events(self) -> Iterator[Event]:
        for since, until, rsu, cause in self._outages:
            verb = "is" if until == math.inf else "was"
            radio = f"The radio of RSU {rsu}" if rsu else "The RSU's radio"
            text = {
                "stopped": "ncee was not running",
                "port": f"{radio} {verb} not connected",
                "offline": f"RSU {rsu} {verb} offline"
                if rsu
                else f"The broker {verb} out of reach",
            }[cause]
            yield Event("outage", since, until, text)


def _read_packets(database: Path, start: int, table: Table) -> _Packets:
    columns = (f"CAST((time - {start}) * 1000 AS INTEGER)", "source << 48 | seq")
    pages = list(scan(database, Filter(start, start + _HOUR), columns, FRESH, table=table))
    ms, ids = (
        np.concatenate([np.zeros(0, np.int64), *(integers(page[column]) for page in pages)])
        for column in range(2)
    )
    order = np.argsort((ids >> 48) * _HOUR * 1000 + ms, kind="stable")
    return _Packets(ids[order] >> 48, start + ms[order] / 1000, ids[order] & (2**48 - 1))


def _read_hour(database: Path, start: int, version: object) -> _Hour:
    records, reports = (_read_packets(database, start, table) for table in TABLES)
    first, last = np.full((2, _IDS * _MINUTE), np.nan, np.float32)
    received = np.zeros(_IDS * _MINUTE, np.int32)
    for packets in (records, reports):
        seconds = packets.time - start
        cell = packets.source * _MINUTE + (seconds // _MINUTE).astype(int)
        cells, begins, sizes = np.unique(cell, return_index=True, return_counts=True)
        first[cells] = np.fmin(first[cells], seconds[begins])
        last[cells] = np.fmax(last[cells], seconds[begins + sizes - 1])
        if packets is records:
            received[cells] = sizes
    _, begins, sizes = np.unique(records.source, return_index=True, return_counts=True)
    ends = np.column_stack([begins, begins + sizes - 1]).ravel()
    judged_from = np.sort(records.time)[-_MAX_JUDGED] if len(records.time) > _MAX_JUDGED else start
    return _Hour(
        start,
        version,
        received.reshape(_IDS, -1),
        _losses(records, np.arange(len(records.time) - 1), start, _MINUTE).astype(np.float32),
        first.reshape(_IDS, -1),
        last.reshape(_IDS, -1),
        _Packets(*(column[ends] for column in records)),
        float(judged_from),
    )


def _losses(packets: _Packets, at: Array, origin: int, minutes: int) -> Array:
    """By node and minute: the ids missing between each packet `at` and the next.

    They are spread evenly over the time between the two. A packet that comes out of order counts
    below zero, and so closes the gap that it left.
    """
    step = packets.seq[at + 1] - packets.seq[at]
    is_gap = (packets.source[at] == packets.source[at + 1]) & (step != 1) & (abs(step) <= MAX_GAP)
    at, missing = at[is_gap], step[is_gap] - 1
    begin, end = (((packets.time[one] - origin) // _MINUTE).astype(int) for one in (at, at + 1))
    changes = np.zeros((_IDS, minutes + 1))
    rate = missing / (end - begin + 1)
    np.add.at(changes, (packets.source[at], begin), rate)
    np.add.at(changes, (packets.source[at], end + 1), -rate)
    return changes.cumsum(axis=1)[:, :minutes]


def _delivery(hours: list[_Hour], now: float, node: int | None) -> tuple[int, Array, Array]:
    """The time from which the day is shown, and the packets received and lost in each minute."""
    origin = int((now - _DAY) // _HOUR) * _HOUR
    hours = [hour for hour in hours if origin <= hour.start <= now]
    received, lost, in_all = np.zeros((3, _DAY // _MINUTE + _MINUTE))
    rows = slice(node, node + 1) if node else slice(None)
    for hour in hours:
        minutes = slice(at := (hour.start - origin) // _MINUTE, at + _MINUTE)
        received[minutes], lost[minutes] = hour.received[rows].sum(0), hour.lost[rows].sum(0)
        in_all[minutes] = hour.received.sum(0)
    if hours:
        ends = _Packets(*map(np.concatenate, zip(*(hour.ends for hour in hours), strict=True)))
        order = np.argsort(ends.source, kind="stable")
        ends = _Packets(*(column[order] for column in ends))
        # Each odd entry is the last of a node's hour, and the one after it the first of its next.
        lost += _losses(ends, np.arange(1, len(order) - 1, 2), origin, len(lost))[rows].sum(0)
    end = int(now - origin) // _MINUTE + 1
    # A young database is shown from its first packet, and not as a day that is nearly empty.
    first = int(np.argmax(in_all > 0)) if in_all.any() else end
    begin = max(end - _DAY // _MINUTE, min(first, end - _LEAST_MINUTES))
    return origin + begin * _MINUTE, received[begin:end], lost[begin:end]


def _values(hours: list[_Hour], node: int, since: float) -> list[dict[str, Any]]:
    series: dict[tuple[str, str], list[Array]] = defaultdict(list)
    for hour in hours:
        for label, points in hour.values.get(node, {}).items():
            series[label].append(points[points[:, 0] >= since])
    return [
        {"name": name, "unit": unit, "runs": _runs(points)}
        for (name, unit), parts in series.items()
        if len(points := np.concatenate(parts))
    ]


def _read_values(
    database: Path, network: Network, hour: _Hour, node: int
) -> dict[tuple[str, str], Array]:
    every = math.ceil(hour.received[node].sum() / _MAX_DECODED)
    if not every:
        return {}
    wanted = Filter(hour.start, hour.start + _HOUR, sources=(node,))
    readings: dict[tuple[str, str], dict[int, list[tuple[float, float]]]] = defaultdict(dict)
    columns, where = ("time", "'x' || hex(payload)"), f"{FRESH} AND seq % {every} = 0"
    for times, payloads in scan(database, wanted, columns, where):
        for moment, text in zip(map(float, times.split()), payloads.split(), strict=True):
            payload = bytes.fromhex(text[1:])
            if values := network.payloads.values(node, payload):
                for one in network.payloads.fields(node, payload):
                    minute = readings[one.name, one.unit].setdefault(int(moment // _MINUTE), [])
                    minute.append((moment, values[one.name]))
    return {
        label: np.array([_summary(minute) for _, minute in sorted(minutes.items())])
        for label, minutes in readings.items()
    }


def _summary(readings: list[tuple[float, float]]) -> tuple[float, ...]:
    times, values = zip(*readings, strict=True)
    mean = sum(value / len(values) for value in values)  # a plain sum could overflow
    return round(sum(times) / len(times)), min(values), mean, max(values)


def _runs(points: Array) -> list[list[list[float]]]:
    """Split where the node paused for long, so that no line is drawn across a silence."""
    pauses = np.diff(points[:, 0])
    longest_s = 4 * max(_MINUTE, np.median(pauses)) if len(pauses) else math.inf
    cuts = [0, *(np.flatnonzero(pauses > longest_s) + 1), len(points)]
    return [points[begin:end].tolist() for begin, end in pairwise(cuts)]
