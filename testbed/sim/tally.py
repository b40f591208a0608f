"""Follows each packet that an application sends, and holds its record against what happened.

A packet is at the furthest place that any copy of it has reached. Its `lost` always names what
would be to blame if nothing more became of it, so at the end of a run there is nothing to work out.
"""

import threading
from array import array
from collections import Counter, deque
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from rsu_decoder.pipeline.record import Record
from rsu_decoder.recovery.result import NodePath
from testbed.air import ACK_US

_CUT_OFF = ("beyond_max_hops", "no_two_way_route")
_HELD_US = 12_000_000  # how long a node keeps a packet that it cannot send
_MIDDLE = 0.05  # the parts of the delay are those of packets this close to the median, in rank

PARTS = ("processing", "frames", "backoff_and_retries", "waiting", "serial_line", "adapter")
"""Of a packet's delay. They add up to it."""
_TIMES = tuple(f"{name}_ms" for name in ("latency", "air_floor", *PARTS))
COLUMNS = ("source", "seq", "sent_s", "had_route", "path", "hops", "lost", "lost_at", *_TIMES)

CAUSES = {
    "no_route": "its node had no route",
    "queue_full": "its node's queue was full",
    "hop_limit": "it had made max_hops hops",
    "malformed": "a relay could not read it",
    "receive_queue": "a radio's receive queue was full",
    "weak_link": "no try crossed the link",
    "collision": "it collided",
    "busy_channel": "the channel stayed busy",
    "next_hop_off": "its next hop was off or asleep",
    "switched_off": "its node was switched off or reset",
    "attack": "an attacker dropped it",
    "serial_buffer": "the RSU's serial buffer was full",
    "daemon_stopped": "the daemon was stopped",
    "rejected": "the daemon did not accept it",
}

Standing = Literal["routable", "beyond_max_hops", "no_two_way_route"]


@dataclass(slots=True, eq=False)
class SentPacket:
    """One call of `node.send`, and what became of it."""

    source: int
    seq: int
    payload: bytes
    sent_us: int
    standing: Standing
    is_after_off: bool
    path: NodePath
    """The true one, as far as it got."""
    lost: str | None = "no_route"
    air_floor_us: int = 0
    parts_us: tuple[int, ...] = ()
    """As PARTS, once it is delivered."""

    def row(self) -> dict[str, Any]:
        """docs/simulator.md describes the columns."""
        times_us = (sum(self.parts_us), self.air_floor_us, *self.parts_us) if self.parts_us else ()
        return {
            "source": self.source,
            "seq": self.seq,
            "sent_s": self.sent_us / 1e6,
            "had_route": self.standing == "routable",
            "path": self.path,
            "hops": len(self.path) - 1,
            "lost": self.lost,
            "lost_at": self.path[-1] if self.lost else None,
            **dict.fromkeys(_TIMES),
            **{name: time_us / 1000 for name, time_us in zip(_TIMES, times_us, strict=False)},
        }


class Trail(NamedTuple):
    """What really happened to one copy of a packet. It travels beside the bytes, never in them."""

    path: NodePath
    tampered: bool = False
    is_report: bool = False
    """Or anything else that no application sent."""
    packet: SentPacket | None = None
    processing_us: int = 0
    mac_us: int = 0
    """From each transmit call to the frame's arrival."""
    frames_us: int = 0
    """The least that could be."""

    def extended(self, node: int, mac_us: int, frame_us: int) -> "Trail":
        path = (*self.path, node)
        return Trail(path, *self[1:5], self.mac_us + mac_us, self.frames_us + frame_us)


class Tally:
    """The simulator and the daemon may call it from different threads.

    It is about an application's packets: node reports are left out, even when spoilt.
    """

    def __init__(self, *, keeps_packets: bool = False) -> None:
        self.packets: list[SentPacket] = []
        """All of them in the order sent, if they are kept."""
        self.waiting = 0
        """Packets that a host has read, and whose records have yet to come."""
        self.undelivered: dict[tuple[int, int], SentPacket] = {}
        """By source and id, in the order sent."""
        self.node_counters: Counter[str] = Counter()
        self._keeps_packets = keeps_packets
        self._counts: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._read: dict[bytes, deque[tuple[Trail, tuple[int, ...]]]] = {}
        self._times_us = array("q")  # for each delivered packet, its air floor and its PARTS
        self._relayed: Counter[int] = Counter()
        self._is_after_off = False
        self._cut_off: dict[str, set[int]] = {name: set() for name in _CUT_OFF}
        self._heard_by: Counter[str] = Counter()

    def sent(
        self, source: int, seq: int, payload: bytes, now_us: int, standing: Standing
    ) -> SentPacket:
        packet = SentPacket(source, seq, payload, now_us, standing, self._is_after_off, (source,))
        with self._lock:
            self._count_groups("sent", packet)
            if standing != "routable":
                self._cut_off[standing].add(source)
            self.undelivered[source, seq] = packet
        if self._keeps_packets:
            self.packets.append(packet)
        return packet

    def reached(self, trail: Trail) -> None:
        """A radio has received this copy."""
        packet = trail.packet
        if packet and packet.lost and len(trail.path) >= len(packet.path):
            was_dropped = packet.lost in ("receive_queue", "serial_buffer", "daemon_stopped")
            if trail.path != packet.path or was_dropped:
                packet.path, packet.lost = trail.path, "no_route"

    def lost(self, trail: Trail, cause: str) -> None:
        """This copy has ended, or has failed to go on for now."""
        packet = trail.packet
        if packet and packet.lost and trail.path == packet.path:
            packet.lost = cause

    def power_lost(self, node: int, now_us: int) -> None:
        """The packets that it still held go with it."""
        with self._lock:
            for packet in reversed(self.undelivered.values()):
                if now_us - packet.sent_us > _HELD_US:
                    break
                if packet.path[-1] == node and packet.lost == "no_route":
                    packet.lost = "switched_off"

    def note_switch_off(self) -> None:
        self._is_after_off = True

    def read(self, data: bytes, trail: Trail, heard_us: int, sent_us: int, read_us: int) -> None:
        """A host has it. The times are the radio's hearing, its last byte's, and the read."""
        if trail.is_report:
            return
        self.lost(trail, "rejected")
        in_nodes_us = heard_us - trail.packet.sent_us - trail.mac_us if trail.packet else 0
        processing_us = min(trail.processing_us, in_nodes_us)  # a busy node notices a frame sooner
        parts_us = (
            processing_us,
            trail.frames_us,
            trail.mac_us - trail.frames_us,
            in_nodes_us - processing_us,
            sent_us - heard_us,
            read_us - sent_us,
        )
        with self._lock:
            self._read.setdefault(data, deque()).append((trail, parts_us))
            self.waiting += 1

    def check(self, record: Record) -> None:
        with self._lock:
            copies = self._read.get(record.packet)
            if not copies:
                return
            self.waiting -= 1
            trail, parts_us = copies.popleft()
            if not copies:
                del self._read[record.packet]
            if record.fresh:
                self._count_fresh(record, trail, parts_us)
            self._count_verdict(record, trail)

    def summary(self) -> dict[str, Any]:
        names = (
            "sent delivered sent_routable delivered_routable sent_after_off delivered_after_off "
            "sent_beyond_max_hops sent_no_two_way_route "
            "records recovered wrong unrecovered duplicates looped "
            "honest_flagged tampered tampered_flagged tampered_wrong tampered_unrecovered"
        )
        summary: dict[str, Any] = {name: self._counts[name] for name in names.split()}
        summary |= {name: sorted(nodes) for name, nodes in self._cut_off.items()}
        lost = self.undelivered.values()
        return summary | {
            "statuses": self._statuses,
            "relayed": dict(self._relayed.most_common()),
            "delivered_by_rsu": dict(sorted(self._heard_by.items())),
            "lost": dict(Counter(packet.lost for packet in lost).most_common()),
            "lost_at": dict(Counter(packet.path[-1] for packet in lost).most_common()),
            "node_counters": dict(sorted(self.node_counters.items())),
            **self._latency(),
        }

    def _count_groups(self, name: str, packet: SentPacket) -> None:
        counts = self._counts
        counts[name] += 1
        counts[f"{name}_{packet.standing}"] += 1
        counts[f"{name}_after_off"] += packet.is_after_off

    def _count_fresh(self, record: Record, trail: Trail, parts_us: tuple[int, ...]) -> None:
        self._relayed.update(trail.path[1:-1])
        if record.rsu:
            self._heard_by[record.rsu] += 1
        packet = trail.packet
        if packet and packet.lost and record.payload == packet.payload:
            del self.undelivered[packet.source, packet.seq]
            self._count_groups("delivered", packet)
            packet.path, packet.lost, packet.parts_us = trail.path, None, parts_us
            packet.air_floor_us = trail.frames_us + ACK_US * (len(trail.path) - 1)
            self._times_us.extend((packet.air_floor_us, *parts_us))

    def _count_verdict(self, record: Record, trail: Trail) -> None:
        counts = self._counts
        is_flagged = record.seal in ("bad", "replay")
        if trail.tampered:
            counts["tampered"] += 1
            counts["tampered_flagged"] += is_flagged
            if not is_flagged:
                counts["tampered_unrecovered"] += record.path is None
                counts["tampered_wrong"] += record.path not in (None, trail.path)
            return
        self._statuses[record.status] += 1
        counts["records"] += 1
        counts["looped"] += len(set(trail.path)) < len(trail.path)
        counts["duplicates"] += record.duplicate
        counts["honest_flagged"] += is_flagged
        if record.path is None:
            counts["unrecovered"] += 1
        else:
            counts["recovered" if record.path == trail.path else "wrong"] += 1

    def _latency(self) -> dict[str, Any]:
        """Medians do not add up, so the parts are means over the packets nearest the median."""
        if not self._times_us:
            return {
                "latency_ms": dict.fromkeys(("median", "p99", "air_floor")),
                "latency_parts_ms": dict.fromkeys(PARTS),
            }
        times_ms = np.array(self._times_us).reshape(-1, 1 + len(PARTS)) / 1000
        parts_ms, totals_ms = times_ms[:, 1:], times_ms[:, 1:].sum(axis=1)
        skipped = int((len(totals_ms) - 1) * (0.5 - _MIDDLE))
        middle = np.argsort(totals_ms, kind="stable")[skipped : len(totals_ms) - skipped]
        figures = {
            "median": np.median(totals_ms),
            "p99": np.percentile(totals_ms, 99),
            "air_floor": np.median(times_ms[:, 0]),
        }
        means = zip(PARTS, parts_ms[middle].mean(axis=0), strict=True)
        return {
            "latency_ms": {name: round(float(value), 3) for name, value in figures.items()},
            "latency_parts_ms": {name: round(float(value), 3) for name, value in means},
        }
