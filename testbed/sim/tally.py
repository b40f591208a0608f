"""Holds each record against what really happened, once the decoder has had its say."""

import threading
from collections import Counter, deque
from typing import Any, Literal

from rsu_decoder.pipeline.record import Record
from testbed.sim.medium import Trail

_CUT_OFF = ("beyond_max_hops", "no_two_way_route")

Standing = Literal["routable", "beyond_max_hops", "no_two_way_route"]


class Tally:
    """The simulator and the daemon may call it from different threads.

    It is about an application's packets: node reports are left out, even when spoilt.
    """

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._under_way: dict[bytes, deque[Trail]] = {}
        self._undelivered: dict[tuple[int, bytes], list[list[str]]] = {}
        """Each packet's groups, by source and payload. Payloads that are cut short repeat."""
        self._relayed: Counter[int] = Counter()
        self._is_after_off = False
        self._cut_off: dict[str, set[int]] = {name: set() for name in _CUT_OFF}
        self._heard_by: Counter[str] = Counter()
        self.waiting = 0
        """Packets that an RSU has heard, and whose records have yet to come."""

    def new_payload(self, source: int, size: int, standing: Standing) -> bytes:
        """A payload by which this packet is known again."""
        with self._lock:
            groups = ["", f"_{standing}", *["_after_off"] * self._is_after_off]
            self._counts.update(f"sent{group}" for group in groups)
            if standing != "routable":
                self._cut_off[standing].add(source)
            payload = str(self._counts["sent"]).encode()[-size:]
            self._undelivered.setdefault((source, payload), []).append(groups)
            return payload

    def note_switch_off(self) -> None:
        self._is_after_off = True

    def arrived(self, packet: bytes, trail: Trail) -> None:
        if not trail.is_report:
            with self._lock:
                self._under_way.setdefault(packet, deque()).append(trail)
                self.waiting += 1

    def check(self, record: Record) -> None:
        with self._lock:
            trails = self._under_way.get(record.packet)
            if not trails:
                return
            self.waiting -= 1
            trail = trails.popleft()
            if not trails:
                del self._under_way[record.packet]
            self._count(record, trail)

    def _count(self, record: Record, trail: Trail) -> None:
        counts = self._counts
        if record.fresh:
            key = record.source, record.payload
            if alike := self._undelivered.get(key):
                counts.update(f"delivered{group}" for group in alike.pop())
                if not alike:
                    del self._undelivered[key]
            self._relayed.update(trail.path[1:-1])
            if record.rsu:
                self._heard_by[record.rsu] += 1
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

    def summary(self) -> dict[str, Any]:
        names = (
            "sent delivered sent_routable delivered_routable sent_after_off delivered_after_off "
            "sent_beyond_max_hops sent_no_two_way_route "
            "records recovered wrong unrecovered duplicates looped "
            "honest_flagged tampered tampered_flagged tampered_wrong tampered_unrecovered"
        )
        summary: dict[str, Any] = {name: self._counts[name] for name in names.split()}
        summary |= {name: sorted(nodes) for name, nodes in self._cut_off.items()}
        return summary | {
            "statuses": self._statuses,
            "relayed": dict(self._relayed.most_common()),
            "delivered_by_rsu": dict(sorted(self._heard_by.items())),
        }
