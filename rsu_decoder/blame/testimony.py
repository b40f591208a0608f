"""What nodes say of themselves. A captured node can lie, so a report never clears its sender."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.finding import Cause, Finding, Kind
from rsu_decoder.blame.packets import NO_ROUTE, Fate, Packets
from rsu_decoder.blame.suspects import Role, Suspect
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.pipeline.report import COUNTER_WRAP, Report

# Well below 1, since the last report is never up to date.
_COVERED = 0.4  # of the time
_ADMITTED = 0.25  # of the losses
_WEAK = 0.5  # of sends that fail
_CLOCKS_AGREE_S = 30.0
_LEAST_SWALLOWED, _SWALLOWED_SHARE = 15, 0.6
_CAUSES: dict[Cause, str] = {
    "weak_link": "a weak link",
    "full_queue": "a full queue",
    "no_route": "a lack of routes",
}


class _Stretch(NamedTuple):
    """From one report, or the node's start, to the next."""

    since: float
    until: float
    counters: Counter[str]


class Testimony:
    def __init__(self, reports: Sequence[Report], network: Network) -> None:
        self._network = network
        self._reports = [one for one in reports if one.record.fresh and one.record.time is not None]
        self._stretches: dict[int, list[_Stretch]] = defaultdict(list)
        latest: dict[int, Report] = {}
        for report in self._reports:
            if stretch := _stretch(latest.get(report.node), report):
                self._stretches[report.node].append(stretch)
            latest[report.node] = report

    def cause(
        self,
        kind: Kind,
        suspects: Sequence[Suspect],
        harmed: int,
        since: float | None,
        until: float | None,
    ) -> tuple[Cause | None, str]:
        """With a remark to add to the finding."""
        senders = list(dict.fromkeys(suspect.nodes[0] for suspect in suspects))
        if kind == "bad_seal" and senders[0] in self._network.secrets.revocations:
            return "revoked", ". Its key was revoked; if the radio is yours, flash it again"
        if kind != "loss" or since is None or until is None:
            return None, ""
        covered = []
        for node in senders:
            during = [
                s for s in self._stretches.get(node, ()) if s.until >= since and s.since <= until
            ]
            covered.append(sum(min(s.until, until) - max(s.since, since) for s in during))
            totals = sum((stretch.counters for stretch in during), Counter[str]())
            if totals["queue_full"] + totals["no_route"] >= _ADMITTED * harmed:
                cause: Cause = "full_queue"
                if totals["send_failed"] >= _WEAK * (totals["send_failed"] + totals["sent"]):
                    cause = "weak_link"
                elif totals["no_route"] > totals["queue_full"]:
                    cause = "weak_link" if totals["send_failed"] >= harmed else "no_route"
                name = self._network.name(node)
                return cause, f". By its own reports, node {name} has {_CAUSES[cause]}"
        has_relay = any(suspect.role == Role.RELAY for suspect in suspects)
        if has_relay and min(covered) > _COVERED * (until - since):
            return "drops", ". No report owns up to them, so they are acknowledged and dropped"
        return None, ""

    def swallowed(self, packets: Packets, named: Container[int]) -> Iterator[Finding]:
        """Relays that pass on next to nothing: the sources behind them leave no gaps to place."""
        # As many may have come through any relay, since their paths are not known.
        is_unplaced = (packets.route == NO_ROUTE) | (packets.fate != Fate.SOUND)
        unplaced = int(np.count_nonzero(is_unplaced & (packets.fate < Fate.REPEAT)))
        uses = np.bincount(packets.route[~is_unplaced], minlength=len(packets.routes))
        arrived = np.bincount(
            packets.routes.ravel(), np.repeat(uses, packets.routes.shape[1]), minlength=256
        )
        for report in self._reports:
            arrived[list(report.record.path or ())] += 1
        start = np.nanmin(packets.time, initial=np.inf)
        for node, stretches in self._stretches.items():
            seen = [one for one in stretches if one.since + (one.until - one.since) / 3 >= start]
            sent = sum(one.counters["sent"] for one in seen)
            if node in named or sent - arrived[node] - unplaced < _LEAST_SWALLOWED:
                continue
            ids = np.unique(packets.seq[(packets.source == node) & (packets.fate <= Fate.LOOPED)])
            steps = np.diff(ids)
            own_share = len(ids) / (1 + np.where(steps <= MAX_GAP, steps, 1).sum())
            missing = int(sent * own_share - arrived[node] - unplaced)
            if missing >= max(_LEAST_SWALLOWED, _SWALLOWED_SHARE * (sent - len(ids))):
                yield Finding(
                    nodes=(node,),
                    kind="loss",
                    packets=missing,
                    text=f"relay {self._network.name(node)} reports {sent:,} packets sent, but "
                    f"only {arrived[node]:,.0f} came through it, though its own arrive",
                    cause="drops",
                    since=max(seen[0].since, float(start)),
                    until=seen[-1].until,
                )


def _stretch(before: Report | None, report: Report) -> _Stretch | None:
    time, uptime_s = report.record.time or 0.0, report.uptime_s
    if uptime_s is None or "sent" not in report.counters:
        return None
    if before is None or before.uptime_s is None or uptime_s < before.uptime_s:
        return _Stretch(time - uptime_s, time, Counter(report.counters))
    since = before.record.time or 0.0
    if abs(time - since - (uptime_s - before.uptime_s)) > _CLOCKS_AGREE_S:
        return None
    grown = {name: now - before.counters.get(name, 0) for name, now in report.counters.items()}
    counts = {name: n % COUNTER_WRAP if n < 0 else n for name, n in grown.items()}
    return _Stretch(since, time, Counter(counts))
