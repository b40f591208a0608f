"""What nodes say of themselves: their counters over time, their applications and their supply.

A captured node can lie, so a report never clears its sender. Times here are the reports' own.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.finding import Cause, Finding
from rsu_decoder.blame.packets import Packets
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.pipeline.report import COUNTER_WRAP, Report

# These two are well below 1, since the last report is never up to date.
_COVERED = 0.4  # of the time in which packets were lost
_ADMITTED = 0.25  # of the losses
_WEAK = 0.5  # of sends that fail
_CLOCKS_AGREE_S = 30.0
_BOOT_S = 120.0  # a node that started so shortly before the first packet has counted nothing else
_FAILING_SHARE = 0.1  # errors for each reading; a sensor may fail now and then
_LEAST_MV = 2100  # that an XBee 3 runs on
_LOW_MV = 2300
_FALL_MV = 200  # more than a battery's voltage swings between day and night
_WARNING_S = 7 * 86400
_MOST_NAMED = 8


class Period(NamedTuple):
    """From one report, or from the node's start, to its next report."""

    since: float
    until: float
    counters: Counter[str]
    """How much each grew."""
    report: Report
    is_next: bool = False
    """Whether its report came straight after the one before, with none lost between them."""


class NodeReports:
    def __init__(self, reports: Sequence[Report], packets: Packets) -> None:
        self.by_node: dict[int, list[Report]] = defaultdict(list)
        self.periods: dict[int, list[Period]] = defaultdict(list)
        """Only those that lie within the time of `packets`."""
        self.restarts: list[tuple[int, float]] = []
        fresh = [one for one in reports if one.record.fresh and one.record.time is not None]
        start = np.nanmin(packets.time, initial=min(map(time_of, fresh), default=np.inf))
        for report in fresh:
            earlier = self.by_node[report.node]
            # The one before may be from a second radio with this id.
            before = next((one for one in earlier[:-4:-1] if is_same_boot(one, report)), None)
            earlier.append(report)
            if before is None and report.uptime_s is not None:
                self.restarts.append((report.node, time_of(report) - report.uptime_s))
            period = _period(before, report)
            if period and period.since >= start - _BOOT_S:
                self.periods[report.node].append(period)

    def totals(self, node: int, since: float = -np.inf, until: float = np.inf) -> Counter[str]:
        return sum((one.counters for one in self._during(node, since, until)), Counter[str]())

    def admitted_cause(
        self, node: int, lost: float, since: float = -np.inf, until: float = np.inf
    ) -> Cause | None:
        """Why it dropped so many packets, if it says that it did."""
        totals = self.totals(node, since, until)
        if totals["queue_full"] + totals["no_route"] < _ADMITTED * lost:
            return None
        if totals["send_failed"] >= _WEAK * max(totals["send_failed"], totals["sent"], 1):
            return "weak_link"
        if totals["no_route"] > totals["queue_full"]:
            return "weak_link" if totals["send_failed"] >= lost else "no_route"
        return "full_queue"

    def cover(self, node: int, since: float, until: float) -> bool:
        """Whether its reports account for enough of that time to have shown its drops."""
        spans = (
            min(p.until, until) - max(p.since, since) for p in self._during(node, since, until)
        )
        return sum(spans) > _COVERED * (until - since)

    def _during(self, node: int, since: float, until: float) -> list[Period]:
        return [p for p in self.periods.get(node, ()) if p.until >= since and p.since <= until]


def time_of(report: Report) -> float:
    return report.record.time or 0.0


def is_same_boot(one: Report, other: Report) -> bool:
    return abs(one.record.seq - other.record.seq) <= MAX_GAP


def _period(before: Report | None, report: Report) -> Period | None:
    time, uptime_s = time_of(report), report.uptime_s
    if uptime_s is None or "sent" not in report.counters:
        return None
    if before is None or before.uptime_s is None:
        return Period(time - uptime_s, time, Counter(report.counters), report)
    since, passed_s = time_of(before), uptime_s - before.uptime_s
    if passed_s < 0 or abs(time - since - passed_s) > _CLOCKS_AGREE_S:
        return None
    grown = {name: now - before.counters.get(name, 0) for name, now in report.counters.items()}
    counts = {name: n % COUNTER_WRAP if n < 0 else n for name, n in grown.items()}
    return Period(since, time, Counter(counts), report, report.record.seq == before.record.seq + 1)


def name_nodes(nodes: Sequence[int], network: Network) -> str:
    """Such as "node 3" or "nodes 3, 4, 5 and 6 more"."""
    more = f" and {len(nodes) - _MOST_NAMED} more" * (len(nodes) > _MOST_NAMED)
    names = ", ".join(map(network.name, nodes[:_MOST_NAMED]))
    return f"{'nodes' if nodes[1:] else 'node'} {names}{more}"


def failing_applications(
    reports: NodeReports, packets: Packets, network: Network
) -> Iterator[Finding]:
    """One finding for each type of exception. A restart, as with a mended application, ends it."""
    failing: dict[str | None, dict[int, list[Period]]] = defaultdict(dict)
    for node, periods in sorted(reports.periods.items()):
        last = reports.by_node[node][-1]
        periods = [p for p in periods if p.counters["app_error"] and is_same_boot(p.report, last)]
        if periods:
            is_own = (packets.source == node) & packets.is_genuine
            readings = np.count_nonzero(packets.time[is_own] >= periods[0].since)
            errors = sum(period.counters["app_error"] for period in periods)
            if errors > _FAILING_SHARE * readings:
                failing[last.last_error][node] = periods
    for error, by_node in failing.items():
        periods = [period for own in by_node.values() for period in own]
        errors = sum(period.counters["app_error"] for period in periods)
        yield Finding(
            nodes=tuple(by_node),
            kind="app_error",
            packets=errors,
            text=f"the application of {name_nodes(list(by_node), network)} raised "
            f"{error or 'an exception'} {count(errors, 'time')}. Run it with 'ncee sim' to see "
            "where, then install the corrected one with 'ncee push' or 'ncee flash'",
            since=min(period.since for period in periods),
            until=max(period.until for period in periods),
        )


def low_supplies(reports: NodeReports, network: Network) -> Iterator[Finding]:
    """By the median of three reports, since one may be measured while the node is sending."""
    for node, own in sorted(reports.by_node.items()):
        supply = [(time_of(one), one.supply_mv) for one in own if one.supply_mv]
        # A rise is a new battery, and what came before it says nothing of that one.
        rises = [at for at, (a, b) in enumerate(pairwise(supply), 1) if b[1] - a[1] > 2 * _FALL_MV]
        supply = supply[max(rises, default=0) :]
        if len(supply) < 2:
            continue
        (since, was_mv), (until, now_mv) = (
            (median(time for time, _ in ends), median(mv for _, mv in ends))
            for ends in (supply[:3], supply[-3:])
        )
        fall_mv = was_mv - now_mv
        left_s = (now_mv - _LEAST_MV) * (until - since) / fall_mv if fall_mv >= _FALL_MV else np.inf
        if now_mv < _LOW_MV or left_s < _WARNING_S:
            trend = f"has fallen from {was_mv / 1000:.2f} V to" if fall_mv >= _FALL_MV else "is"
            yield Finding(
                nodes=(node,),
                kind="low_supply",
                packets=0,
                text=f"the supply of node {network.name(node)} {trend} {now_mv / 1000:.2f} V, and "
                f"its radio needs {_LEAST_MV / 1000} V. Change its battery or check its power",
                since=next((time for time, mv in supply if mv < _LOW_MV), since),
                until=supply[-1][0],
            )
