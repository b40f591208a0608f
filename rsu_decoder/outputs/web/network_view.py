"""The network as the records show it. No I/O; its size is bounded by the number of nodes."""

import heapq
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from typing import Any

from node_firmware import wire
from rsu_decoder.analysis.loss import Delivery
from rsu_decoder.analysis.routes import record_route
from rsu_decoder.blame.finding import Finding
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.terminal import payload_text, remarks, route_text
from rsu_decoder.outputs.web.alerts import WORDS, alerts
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from rsu_decoder.recovery.result import NodePath

_LATEST = 60  # packets on the page
_MAX_LINKS = 600  # on the page: the busiest
_HALF_LIFE_S = 120.0  # of a link's weight
_ALERT_S = 3600.0  # how long a bad packet stays in view
_MISSED_READINGS = 6  # before a node counts as silent
_MIN_SILENT_S = 60.0
_DEPTH_STEP = 0.1  # small, so that one detour does not move a node across the map

_ROUTES = 12  # kept of each node
_LINGER = 15  # times the limit of silence, for which a silent node stays on the map
_MANY_SILENT, _MANY_SHARE = 3, 0.15  # more, as among vehicles, and they leave it at once
_MAX_RSUS = 256


@dataclass(slots=True)
class _Node:
    delivery: Delivery = field(default_factory=Delivery)
    seen: float | None = None
    depth: float | None = None
    rssi_dbm: int | None = None
    report: Report | None = None
    routes: deque[tuple[float, NodePath]] = field(default_factory=lambda: deque(maxlen=_ROUTES))


@dataclass(slots=True)
class _Link:
    packets: int = 0
    weight: float = 0.0
    seen: float = 0.0

    def weight_at(self, time: float) -> float:
        return float(self.weight * 0.5 ** (max(0.0, time - self.seen) / _HALF_LIFE_S))


def silence_limit_s(network: Network) -> float:
    """0 when silence is no cause for alarm."""
    chosen, reading_s = network.settings.rsu.silent_s, network.settings.node.reading_s
    if chosen is not None:
        return chosen
    return max(_MIN_SILENT_S, _MISSED_READINGS * reading_s) if reading_s else 0.0


class NetworkView:
    """One thread adds records while others look."""

    def __init__(self, network: Network, started: float) -> None:
        self.network = network
        self._started = started
        self._lock = threading.Lock()
        self._totals: Counter[tuple[str, str]] = Counter()
        self._nodes: dict[int, _Node] = defaultdict(_Node)
        self._links: dict[tuple[int, int, str | None], _Link] = defaultdict(_Link)
        self._latest: deque[tuple[int, Record]] = deque(maxlen=_LATEST)
        self._marked: dict[tuple[str, int], tuple[int, float]] = {}
        self._by_rsu: Counter[str] = Counter()
        self._added = 0
        self.findings: list[Finding] = []
        self.rsus: dict[str, str | None] = {}
        """What is wrong with each, by a collector's word."""

    def add(
        self, records: Iterable[Record], reports: Iterable[Report] = (), *, history: bool = False
    ) -> None:
        """`history` is from before this run: it is drawn, but counts toward no total."""
        with self._lock:
            for record in records:
                self._added += 1
                self._latest.append((self._added, record))
                time = self._started if record.time is None else record.time
                time = min(time, self._started) if history else time  # by a clock that was ahead
                for kind in _marks(record.seal, record.status):
                    count, last = self._marked.get((kind, record.source), (0, time))
                    count = count if time - last < _ALERT_S else 0
                    self._marked[kind, record.source] = count + 1, max(time, last)
                if record.rsu and (record.rsu in self._by_rsu or len(self._by_rsu) < _MAX_RSUS):
                    self._by_rsu[record.rsu] += not history
                if record.fresh:
                    self._trace(record, time)
                if not history:
                    self._totals[record.status, record.seal or "none"] += 1
                    if record.fresh:
                        self._nodes[record.source].delivery.add(record.seq)
            for report in reports:
                if report.record.fresh:
                    self._nodes[report.node].report = report

    def shift(self, by_s: float) -> None:
        """The wall clock has stepped, which must age nothing."""
        with self._lock:
            self._started += by_s
            for node in self._nodes.values():
                node.seen = None if node.seen is None else node.seen + by_s
            for link in self._links.values():
                link.seen += by_s
            self._marked = {key: (n, time + by_s) for key, (n, time) in self._marked.items()}

    def rsu_rows(self) -> list[dict[str, Any]]:
        """Empty where there is only the one."""
        with self._lock:
            troubles = self.rsus
            return [
                {"name": name, "records": self._by_rsu[name], "trouble": troubles.get(name)}
                for name in sorted({*troubles, *self._by_rsu})
            ]

    def reports(self) -> list[Report]:
        """Each node's last."""
        with self._lock:
            return [node.report for _, node in sorted(self._nodes.items()) if node.report]

    def detail(self, number: int) -> dict[str, Any]:
        with self._lock:
            node = self._nodes[number]
            routes, report = list(node.routes), node.report
        return {
            "id": number,
            "routes": [
                {"time": time, "path": path, "route": self.network.spell(path)}
                for time, path in reversed(routes)
            ],
            "report": report and report.to_json(),
        }

    def totals(self) -> Counter[tuple[str, str]]:
        """Records by status and seal."""
        with self._lock:
            return self._totals.copy()

    def nodes(self, now: float) -> list[dict[str, Any]]:
        network = self.network
        limit_s = silence_limit_s(network)
        rows: list[dict[str, Any]] = []
        with self._lock:
            for number in range(1, network.settings.nodes):
                node = self._nodes[number]
                is_expected = node.seen is not None or number in network.addresses
                quiet_s = now - max(node.seen or self._started, self._started)
                rows.append(
                    {
                        "id": number,
                        "name": network.name(number),
                        "received": node.delivery.received,
                        "lost": node.delivery.lost,
                        "seen": node.seen,
                        "depth": node.depth,
                        "rssi_dbm": node.rssi_dbm,
                        "silent": is_expected and 0 < limit_s < quiet_s,
                    }
                )
        heard = [row for row in rows if row["seen"] is not None]
        silent = sum(row["silent"] for row in heard)
        are_many = silent > max(_MANY_SILENT, _MANY_SHARE * len(heard))
        stay_s = (limit_s or _ALERT_S) * (1 if are_many else _LINGER)
        suspects = {node for finding in self.findings for node in finding.nodes}
        for row in rows:
            row["suspect"] = row["id"] in suspects
            is_late = row["seen"] is not None and now - row["seen"] > stay_s
            row["gone"] = is_late and not row["suspect"] and (row["silent"] or not limit_s)
        return rows

    def snapshot(self, now: float) -> dict[str, Any]:
        network, nodes = self.network, self.nodes(now)
        with self._lock:
            links = [
                {
                    "from": a,
                    "to": b,
                    "rsu": rsu,
                    "packets": x.packets,
                    "weight": x.weight_at(now),
                    "seen": x.seen,
                }
                for (a, b, rsu), x in self._links.items()
            ]
            latest = list(self._latest)
            marked = {key: one for key, one in self._marked.items() if now - one[1] < _ALERT_S}
        silent = {node["id"]: node["seen"] for node in nodes if node["silent"]}
        findings = self.findings
        return {
            "now": now,
            "root": network.name(wire.RSU),
            "records": sum(self.totals().values()),
            "nodes": nodes,
            "links": heapq.nlargest(_MAX_LINKS, links, key=lambda link: link["weight"]),
            "packets": [_packet(key, record, network) for key, record in reversed(latest)],
            "rsus": self.rsu_rows(),
            "findings": [finding.to_json() for finding in findings],
            "alerts": list(alerts(findings, marked, silent, network)),
        }

    def _trace(self, record: Record, time: float) -> None:
        if record.last_relay is not None and record.rssi_dbm is not None:
            self._nodes[record.last_relay].rssi_dbm = record.rssi_dbm
        path = record_route(record)
        if path is None:
            self._place(record.source, record.hops, time)
            return
        routes = self._nodes[record.source].routes
        if not routes or (routes[-1][1] != path and routes[-1][0] <= time):
            routes.append((time, path))
        hops = record.hops
        for sender, receiver in pairwise(path):
            self._place(sender, hops, time)
            hops -= 1
            link = self._links[sender, receiver, None if receiver else record.rsu]
            if time > link.seen + 1:  # within a second, its fading is not worth working out
                link.weight, link.seen = link.weight_at(time), time
            link.packets += 1
            link.weight += 1

    def _place(self, number: int, hops: int, time: float) -> None:
        node = self._nodes[number]
        if node.seen is None or time > node.seen:  # an RSU's backlog comes late
            node.seen = time
        node.depth = hops if node.depth is None else node.depth + (hops - node.depth) * _DEPTH_STEP


@cache
def _marks(seal: str | None, status: str) -> list[str]:
    return [kind for kind in WORDS if kind in (seal, status)]


def _packet(key: int, record: Record, network: Network) -> dict[str, Any]:
    return {
        "key": key,
        "time": record.time,
        "source": record.source,
        "path": record.path,
        "rsu": record.rsu,
        "route": route_text(record, network),
        "payload": payload_text(record.payload),
        "remarks": remarks(record, network),
        "suspect": bool(_marks(record.seal, record.status)),
    }
