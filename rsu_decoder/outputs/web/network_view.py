"""The network as the records show it now. No I/O; its size is bounded by the number of nodes."""

import heapq
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cache
from itertools import pairwise
from math import inf
from typing import Any

from node_firmware import wire
from rsu_decoder.blame.delivery import Delivery, record_route
from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.liveness import Liveness, NodeStatus
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.terminal import payload_text, remarks, route_text
from rsu_decoder.outputs.web.alerts import FAULTS, RECENT_MINUTES, Situation, radio_trouble
from rsu_decoder.pipeline.record import Record, with_values
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.pipeline.report import Report
from rsu_decoder.recovery.result import NodePath

_LATEST = 60  # packets on the page
_MAX_LINKS = 600  # on the page: the busiest
_HALF_LIFE_S = 120.0  # of a link's weight
_FAULT_S = 3600.0  # how long a faulty packet stays an alert
_DRIFT = 0.1  # of a node's depth toward each packet's: one detour must not move it across the map
_ROUTES = 12  # kept of each node
_MAX_RSUS = 256
_SAMPLE_S = 30.0  # between samples of the totals, from which recent delivery is counted


@dataclass(slots=True)
class _Node:
    delivery: Delivery = field(default_factory=Delivery)
    depth: float | None = None
    rssi_dbm: int | None = None
    report: Report | None = None
    last: Record | None = None
    last_by_size: dict[int, Record] = field(default_factory=dict)
    """Each size of payload may have a layout of its own."""
    routes: deque[tuple[float, NodePath]] = field(default_factory=lambda: deque(maxlen=_ROUTES))
    rsu: str | None = None


@dataclass(slots=True)
class _Link:
    packets: int = 0
    weight: float = 0.0
    seen: float = 0.0

    def weight_at(self, time: float) -> float:
        return float(self.weight * 0.5 ** (max(0.0, time - self.seen) / _HALF_LIFE_S))


class NetworkView:
    """One thread adds records while others look. Whoever owns `liveness` gives it the same ones."""

    def __init__(self, network: Network, liveness: Liveness, started: float) -> None:
        self.network, self.liveness, self.started = network, liveness, started
        self.findings: Sequence[Finding] = ()
        self.rsus: Mapping[str, str | None] = {}
        """What is wrong with each, where there are several."""
        self._lock = threading.Lock()
        self._totals: Counter[tuple[str, str]] = Counter()
        self._nodes: dict[int, _Node] = defaultdict(_Node)
        self._links: dict[tuple[int, int, str | None], _Link] = defaultdict(_Link)
        self._latest: deque[tuple[int, Record]] = deque(maxlen=_LATEST)
        self._faults: dict[tuple[str, int], tuple[int, float]] = {}
        self._by_rsu: Counter[str] = Counter()
        self._added = 0
        # A time, and the packets received and lost before it.
        self._samples: deque[tuple[float, int, int]] = deque(
            maxlen=round(60 * RECENT_MINUTES / _SAMPLE_S) + 1
        )

    def add(
        self, records: Iterable[Record], reports: Iterable[Report] = (), *, history: bool = False
    ) -> None:
        """`history` is from before this run: it is drawn, but counts toward no total."""
        with self._lock:
            for record in records:
                self._added += 1
                self._latest.append((self._added, record))
                time = self.started if record.time is None else record.time
                time = min(time, self.started) if history else time  # by a clock that was ahead
                for fault in _faults(record.seal, record.status, record.loop is not None):
                    count, last = self._faults.get((fault, record.source), (0, time))
                    count = count if time - last < _FAULT_S else 0
                    self._faults[fault, record.source] = count + 1, max(time, last)
                if record.rsu and (record.rsu in self._by_rsu or len(self._by_rsu) < _MAX_RSUS):
                    self._by_rsu[record.rsu] += not history
                if not history:
                    self._totals[record.status, record.seal or "none"] += 1
                if record.fresh:
                    node = self._nodes[record.source]
                    # An RSU's backlog comes late, and must not replace a newer reading.
                    if not node.last or not 0 < node.last.seq - record.seq <= MAX_GAP:
                        node.last = node.last_by_size[len(record.payload)] = record
                    self._trace(record, time)
                    if not history:
                        if not self._samples or time >= self._samples[-1][0] + _SAMPLE_S:
                            self._samples.append((time, *self._delivery()))
                        node.delivery.add(record.seq)
            for report in reports:
                if report.record.fresh:
                    self._nodes[report.node].report = report
                    # A relay may send no readings, and its reports are then all that places it.
                    if not self._nodes[report.node].last:
                        self._trace(report.record, report.record.time or self.started)

    def shift(self, by_s: float) -> None:
        """The wall clock has stepped, which must age nothing."""
        with self._lock:
            self.started += by_s
            for link in self._links.values():
                link.seen += by_s
            self._faults = {key: (n, time + by_s) for key, (n, time) in self._faults.items()}
            self._samples.clear()

    def rsu_rows(self) -> list[dict[str, Any]]:
        """Empty where there is only the one."""
        with self._lock:
            troubles = self.rsus
            return [
                {"name": name, "records": self._by_rsu[name], "trouble": troubles.get(name)}
                for name in sorted({*troubles, *self._by_rsu})
            ]

    def rsu_of(self, node: int) -> str | None:
        with self._lock:
            return self._nodes[node].rsu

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
        network, is_moving = self.network, self.liveness.is_moving
        named = {node for finding in self.findings for node in finding.nodes}
        accused = {node for one in self.findings if one.accuses and one.sure for node in one.nodes}
        rows = []
        for number in range(1, network.settings.nodes):
            status = self.liveness.status(number, now)
            state = _state(status, now, is_moving)
            with self._lock:
                node = self._nodes[number]
                last = node.last
                is_leaf = node.report.is_leaf if node.report else None
                row = {
                    "received": node.delivery.received,
                    "lost": node.delivery.lost,
                    "depth": node.depth,
                    "rssi_dbm": node.rssi_dbm,
                    "path": node.routes[-1][1] if node.routes else None,
                    "rsu": node.rsu,
                }
            rows.append(
                {
                    "id": number,
                    "name": network.name(number),
                    "state": state,
                    "seen": status.last_heard,
                    "silent": status.state == "silent",
                    "silent_after_s": status.limit_s,
                    "leaf": number in network.settings.node.leaves if is_leaf is None else is_leaf,
                    "suspect": number in named,
                    "accused": number in accused and state != "silent",
                    "gone": state in ("away", "revoked") and number not in named,
                    "payload": last and payload_text(last.payload),
                    "values": self._newest_values(number),
                    **row,
                }
            )
        return rows

    def snapshot(self, now: float, problems: Mapping[str, str]) -> dict[str, Any]:
        """`problems` are the daemon's own."""
        network, findings, nodes = self.network, self.findings, self.nodes(now)
        with self._lock:
            weights = [(link.weight_at(now), key, link) for key, link in self._links.items()]
            latest = list(self._latest)
            faults = {key: one for key, one in self._faults.items() if now - one[1] < _FAULT_S}
            received, lost = self._recent_delivery(now)
        situation = Situation(
            now,
            network,
            problems,
            self.rsus,
            findings,
            faults,
            nodes,
            received,
            lost,
            self.liveness.is_moving,
        )
        alerts = situation.alerts()
        return {
            "now": now,
            "status": situation.verdict(alerts),
            "root": network.name(wire.RSU),
            "root_trouble": radio_trouble(problems),
            "records": sum(self.totals().values()),
            "nodes": nodes,
            "links": [
                {"from": a, "to": b, "rsu": rsu}
                | {"packets": link.packets, "weight": weight, "seen": link.seen}
                for weight, (a, b, rsu), link in heapq.nlargest(
                    _MAX_LINKS, weights, key=lambda one: one[0]
                )
            ],
            "packets": [_packet(key, record, network) for key, record in reversed(latest)],
            "rsus": self.rsu_rows(),
            "findings": [finding.to_json() for finding in findings],
            "alerts": list(map(asdict, alerts)),
        }

    def _newest_values(self, number: int) -> list[dict[str, Any]]:
        """The name, newest value and unit of each of a node's fields, by today's layouts."""
        with self._lock:
            records = sorted(self._nodes[number].last_by_size.values(), key=lambda r: r.time or 0)
        network = self.network
        found = (
            one for record in records for one in _values(with_values(record, network), network)
        )
        return list({(one["name"], one["unit"]): one for one in found}.values())

    def _delivery(self) -> tuple[int, int]:
        deliveries = [node.delivery for node in self._nodes.values()]
        return sum(one.received for one in deliveries), sum(one.lost for one in deliveries)

    def _recent_delivery(self, now: float) -> tuple[int, int]:
        received, lost = self._delivery()
        for time, received_before, lost_before in self._samples:
            if now - time <= 60 * RECENT_MINUTES:
                return received - received_before, max(0, lost - lost_before)
        return 0, 0

    def _trace(self, record: Record, time: float) -> None:
        if record.last_relay is not None and record.rssi_dbm is not None:
            self._nodes[record.last_relay].rssi_dbm = record.rssi_dbm
        path, source = record_route(record), self._nodes[record.source]
        if path is None:
            source.depth = record.hops if source.depth is None else source.depth
            return
        routes, source.rsu = source.routes, record.rsu
        if not routes or (routes[-1][1] != path and routes[-1][0] <= time):
            routes.append((time, path))
        hops = record.hops
        for sender, receiver in pairwise(path):
            node = self._nodes[sender]
            node.depth = hops if node.depth is None else node.depth + (hops - node.depth) * _DRIFT
            hops -= 1
            link = self._links[sender, receiver, None if receiver else record.rsu]
            if time > link.seen + 1:  # within a second, its fading is not worth working out
                link.weight, link.seen = link.weight_at(time), time
            link.packets += 1
            link.weight += 1


def _state(status: NodeStatus, now: float, is_moving: bool) -> str:
    """Liveness's state, with two more. docs/map.md describes each."""
    state, last_heard = status.state, status.last_heard
    if state == "alive" and last_heard is not None and now - last_heard > (status.limit_s or inf):
        state = "awaited"  # an outage excuses its silence, but that does not show it to be well
    if is_moving and state in ("silent", "awaited"):
        return "away"
    if state == "silent" and last_heard is None:
        return "unheard"
    return state


@cache
def _faults(seal: str | None, status: str, has_looped: bool) -> list[str]:
    """A packet may go round a loop while routes change. Blame tells when too many do."""
    return [fault for fault in FAULTS if fault == seal or (fault == status and not has_looped)]


def _values(record: Record, network: Network) -> list[dict[str, Any]]:
    if not (values := record.values):
        return []
    fields = network.payloads.fields(record.source, record.payload)
    return [{"name": one.name, "value": values[one.name], "unit": one.unit} for one in fields]


def _packet(key: int, record: Record, network: Network) -> dict[str, Any]:
    record = with_values(record, network)
    return {
        "key": key,
        "time": record.time,
        "source": record.source,
        "path": record.path,
        "loop": record.loop,
        "rsu": record.rsu,
        "route": route_text(record, network),
        "payload": payload_text(record.payload),
        "values": _values(record, network),
        "remarks": remarks(record, network),
        "suspect": bool(_faults(record.seal, record.status, has_looped=False)),
    }
