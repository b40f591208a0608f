"""The network as the records show it. No I/O; its size is bounded by the number of nodes."""

import heapq
import threading
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from node_firmware import wire
from rsu_decoder.analysis.loss import Delivery
from rsu_decoder.analysis.routes import record_route
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.terminal import payload_text, remarks, route_text
from rsu_decoder.pipeline.record import Record

_LATEST = 60  # packets on the page
_MAX_LINKS = 600  # on the page: the busiest
_HALF_LIFE_S = 120.0  # of a link's weight
_ALERT_S = 3600.0  # how long a bad packet stays in view
_MISSED_READINGS = 6  # before a node counts as silent
_MIN_SILENT_S = 60.0
_DEPTH_STEP = 0.1  # small, so that one detour does not move a node across the map

_ALERT_WORDS = {
    "bad": "with a bad seal",
    "replay": "replayed",
    "inconsistent": "with a field that no path explains",
}


@dataclass(slots=True)
class _Node:
    delivery: Delivery = field(default_factory=Delivery)
    seen: float | None = None
    depth: float | None = None
    rssi_dbm: int | None = None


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
        self._links: dict[tuple[int, int], _Link] = defaultdict(_Link)
        self._latest: deque[tuple[int, Record]] = deque(maxlen=_LATEST)
        self._suspects: dict[tuple[str, int], tuple[int, float]] = {}
        self._added = 0

    def add(self, records: Iterable[Record], *, history: bool = False) -> None:
        """`history` is from before this run: it is drawn, but counts toward no total."""
        with self._lock:
            for record in records:
                self._added += 1
                self._latest.append((self._added, record))
                time = self._started if record.time is None else record.time
                for kind in _ALERT_WORDS.keys() & {record.seal, record.status}:
                    count, last = self._suspects.get((kind, record.source), (0, time))
                    count = count if time - last < _ALERT_S else 0
                    self._suspects[kind, record.source] = count + 1, time
                if record.fresh:
                    self._trace(record, time)
                if not history:
                    self._totals[record.status, record.seal or "none"] += 1
                    if record.fresh:
                        self._nodes[record.source].delivery.add(record.seq)

    def totals(self) -> Counter[tuple[str, str]]:
        """Records by status and seal."""
        with self._lock:
            return self._totals.copy()

    def nodes(self, now: float) -> list[dict[str, Any]]:
        network = self.network
        limit_s = silence_limit_s(network)
        rows = []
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
        return rows

    def snapshot(self, now: float) -> dict[str, Any]:
        network, nodes = self.network, self.nodes(now)
        with self._lock:
            links = [
                {
                    "from": a,
                    "to": b,
                    "packets": x.packets,
                    "weight": x.weight_at(now),
                    "seen": x.seen,
                }
                for (a, b), x in self._links.items()
            ]
            latest, suspects = list(self._latest), dict(self._suspects)
        alerts = [
            {
                "kind": kind,
                "text": f"{count:,} packet{'s' * (count > 1)} from {network.name(source)} "
                + _ALERT_WORDS[kind],
                "time": time,
            }
            for (kind, source), (count, time) in sorted(suspects.items())
            if now - time < _ALERT_S
        ]
        alerts += [
            {"kind": "silent", "text": f"Node {node['name']} is silent", "time": node["seen"]}
            for node in nodes
            if node["silent"]
        ]
        return {
            "now": now,
            "root": network.name(wire.RSU),
            "records": sum(self.totals().values()),
            "nodes": nodes,
            "links": heapq.nlargest(_MAX_LINKS, links, key=lambda link: link["weight"]),
            "packets": [_packet(key, record, network) for key, record in reversed(latest)],
            "alerts": alerts,
        }

    def _trace(self, record: Record, time: float) -> None:
        if record.last_relay is not None and record.rssi_dbm is not None:
            self._nodes[record.last_relay].rssi_dbm = record.rssi_dbm
        path = record_route(record)
        if path is None:
            self._place(record.source, record.hops, time)
            return
        for index, edge in enumerate(pairwise(path)):
            self._place(edge[0], record.hops - index, time)
            link = self._links[edge]
            link.packets, link.weight, link.seen = link.packets + 1, link.weight_at(time) + 1, time

    def _place(self, number: int, hops: int, time: float) -> None:
        node = self._nodes[number]
        node.seen = time
        node.depth = hops if node.depth is None else node.depth + (hops - node.depth) * _DEPTH_STEP


def _packet(key: int, record: Record, network: Network) -> dict[str, Any]:
    return {
        "key": key,
        "time": record.time,
        "source": record.source,
        "path": record.path,
        "route": route_text(record, network),
        "payload": payload_text(record.payload),
        "remarks": remarks(record, network),
        "suspect": not _ALERT_WORDS.keys().isdisjoint({record.seal, record.status}),
    }
