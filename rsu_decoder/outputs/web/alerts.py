"""What the page warns of, and its verdict on the network in one sentence."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from rsu_decoder.blame.finding import Finding
from rsu_decoder.common.clock import duration_text
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network

FAULTS = {
    "bad": "with a bad seal",
    "replay": "replayed",
    "inconsistent": "whose route could not be worked out",
}
"""What can be wrong with a packet, by its record's seal or status."""
RADIO_PROBLEMS = {"port": "is not connected", "radio": "is not working"}
"""The parts of Health that concern the RSU's own radio."""
RECENT_MINUTES = 10
"""The time over which the verdict counts delivery."""

_FAULTS_EXPLAINED = {
    "bad_seal": ("bad", "inconsistent"),
    "false_path": ("inconsistent",),
    "loop": ("inconsistent",),
    "replay": ("replay",),
}
_ONE_BY_ONE = 3  # more alerts of a kind than this become one
_MAX_NAMED = 8
_POOR_DELIVERY = 0.9
_QUIET_S = 120.0  # with no packet at all, before the verdict mentions it
_LEAST_LOST = 10  # packets, before delivery is called poor


@dataclass(frozen=True)
class Alert:
    key: str
    """It stays the same while the figures in the text change."""
    kind: str
    level: Literal["warning", "bad"]
    text: str
    time: float | None = None
    nodes: Sequence[int] = ()
    sources: Sequence[int] = ()
    """The nodes whose packets were harmed."""
    is_silence: bool = False
    """If so, `time` is when its nodes were last heard. Otherwise it is the latest evidence."""


@dataclass(frozen=True)
class Situation:
    """Everything that the alerts and the verdict are made from."""

    now: float
    network: Network
    problems: Mapping[str, str]
    """Of the daemon itself, by part."""
    rsus: Mapping[str, str | None]
    findings: Sequence[Finding]
    faults: Mapping[tuple[str, int], tuple[int, float]]
    """The number and last time of faulty packets, by key of FAULTS and source."""
    nodes: Sequence[Mapping[str, Any]]
    """As NetworkView.nodes gives them."""
    received: int
    lost: int
    """Both in the last RECENT_MINUTES."""
    is_moving: bool

    def alerts(self) -> list[Alert]:
        """One for each cause: the daemon's problems, the findings, and what no finding explains."""
        alerts = [
            *self._daemon_alerts(),
            *map(_finding_alert, self.findings),
            *self._fault_alerts(),
            *self._silence_alerts(),
            *self._delivery_alerts(),
        ]
        return sorted(alerts, key=lambda alert: alert.level != "bad")

    def verdict(self, alerts: Sequence[Alert]) -> dict[str, str]:
        """Its `level` is "good" only with no alert, and every expected node heard."""
        states = Counter(node["state"] for node in self.nodes)
        total = len(self.nodes) - states["spare"] - states["revoked"]
        of_all = f"of {count(total, 'node')}"
        if alerts:
            level = "bad" if any(alert.level == "bad" for alert in alerts) else "warning"
            missing = states["silent"] + states["unheard"]
            text = "Needs attention: " + ", ".join(self._causes(alerts, missing, of_all))
        elif not states["alive"]:
            level = "waiting"
            text = "No node is in range" if states["away"] else "Waiting for packets"
        elif states["awaited"]:
            level, text = "waiting", f"Waiting to hear {states['awaited']} {of_all}"
        else:
            level, text = "good", "The network is well"
        facts = []
        if total:
            facts.append(f"{states['alive']} {of_all} {'in range' if self.is_moving else 'heard'}")
        if self.received:
            facts.append(self._delivery_text())
        heard = [node["seen"] for node in self.nodes if node["seen"] is not None]
        if heard and (quiet_s := self.now - max(heard)) >= _QUIET_S:
            facts.append(f"nothing heard for {duration_text(quiet_s)}")
        return {"level": level, "text": text, "detail": " · ".join(facts)}

    def _causes(self, alerts: Sequence[Alert], missing: int, of_all: str) -> Iterator[str]:
        if trouble := radio_trouble(self.problems):
            yield f"the RSU's radio {trouble}"
        down = [alert.text for alert in alerts if alert.key.startswith("rsu-")]
        yield from down if len(down) <= 2 else [f"{len(down)} RSUs are down"]
        for alert in alerts:
            if alert.key in self.problems and alert.key not in RADIO_PROBLEMS:
                yield f"ncee has a problem ({alert.key})"
        if missing:
            yield f"{missing} {of_all} {'is' if missing == 1 else 'are'} silent"
        if found := sum(one.kind != "silence" or not missing for one in self.findings):
            yield count(found, "finding")
        kinds = {alert.kind for alert in alerts}
        if kinds & FAULTS.keys():
            yield "faulty packets"
        if "delivery" in kinds:
            yield "poor delivery"

    def _daemon_alerts(self) -> Iterator[Alert]:
        down = {name: trouble for name, trouble in self.rsus.items() if trouble}
        for part, text in self.problems.items():
            if part in RADIO_PROBLEMS:
                text = f"The RSU's radio {RADIO_PROBLEMS[part]}: {text}"
            if part != "rsus" or not down:
                yield Alert(part, "daemon", "warning" if part == "mqtt" else "bad", text)
        for name, trouble in down.items():
            yield Alert(f"rsu-{name}", "daemon", "bad", f"RSU {name} {trouble}")

    def _fault_alerts(self) -> Iterator[Alert]:
        explained = {
            (fault, source)
            for finding in self.findings
            for fault in _FAULTS_EXPLAINED.get(finding.kind, ())
            for source in finding.sources
        }
        for fault in sorted(FAULTS):
            sources = sorted(n for other, n in self.faults.keys() - explained if other == fault)
            for key, group in _groups(fault, sources):
                counts, times = zip(*(self.faults[fault, source] for source in group), strict=True)
                names = _names(group, self.network)
                text = f"{count(sum(counts), 'packet')} from {names} {FAULTS[fault]}"
                yield Alert(key, fault, "warning", text, max(times), group)

    def _silence_alerts(self) -> Iterator[Alert]:
        explained = {n for one in self.findings if one.kind == "silence" for n in one.sources}
        wordings = {
            "silent": ("is silent", "are silent"),
            "unheard": ("has never been heard", "have never been heard"),
        }
        for state, wording in wordings.items():
            seen = {node["id"]: node["seen"] for node in self.nodes if node["state"] == state}
            for key, group in _groups(state, sorted(seen.keys() - explained)):
                text = sentence(f"{nodes_text(group, self.network)} {wording[len(group) > 1]}")
                time = max(seen[node] for node in group) if state == "silent" else None
                yield Alert(key, "silent", "warning", text, time, group, is_silence=True)

    def _delivery_alerts(self) -> Iterator[Alert]:
        """Loss that is spread over the whole network has no culprit, and so no finding."""
        is_poor = self.received < _POOR_DELIVERY * (self.received + self.lost)
        is_explained = self.is_moving or any(one.kind == "loss" for one in self.findings)
        if is_poor and self.lost >= _LEAST_LOST and not is_explained:
            yield Alert("delivery", "delivery", "warning", f"Only {self._delivery_text()}")

    def _delivery_text(self) -> str:
        share = 1000 * self.received // (self.received + self.lost) / 10
        # A silent node leaves no gap in its ids until it is heard again.
        is_partial = any(node["state"] in ("silent", "unheard", "away") for node in self.nodes)
        whose = "their packets" if is_partial else "packets"
        return f"{share:g}% of {whose} arrived in the last {RECENT_MINUTES} minutes"


def radio_trouble(problems: Mapping[str, str]) -> str | None:
    return next((words for part, words in RADIO_PROBLEMS.items() if part in problems), None)


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def nodes_text(nodes: Sequence[int], network: Network) -> str:
    return f"{'nodes' if nodes[1:] else 'node'} {_names(nodes, network)}"


def _names(nodes: Sequence[int], network: Network) -> str:
    more = f" and {len(nodes) - _MAX_NAMED} more" * (len(nodes) > _MAX_NAMED)
    return ", ".join(map(network.name, nodes[:_MAX_NAMED])) + more


def _groups(kind: str, nodes: list[int]) -> list[tuple[str, list[int]]]:
    """With the key of each."""
    if len(nodes) > _ONE_BY_ONE:
        return [(kind, nodes)]
    return [(f"{kind}-{node}", [node]) for node in nodes]


def _finding_alert(finding: Finding) -> Alert:
    is_grave = finding.accuses and finding.sure and finding.kind != "silence"
    return Alert(
        "-".join(map(str, ("finding", finding.kind, *finding.nodes))),
        "finding",
        "bad" if is_grave else "warning",
        sentence(finding.text),
        finding.until or finding.since,
        [node for node in finding.nodes if node],
        finding.sources,
        finding.kind == "silence",
    )
