"""Holds each record against what really happened, once the decoder has had its say."""

import threading
from collections import Counter, deque
from typing import Any

from rsu_decoder.pipeline.record import Record
from testbed.sim.medium import Trail


class Tally:
    """The simulator and the daemon may call it from different threads."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._statuses: Counter[str] = Counter()
        self._lock = threading.Lock()
        self._under_way: dict[bytes, deque[Trail]] = {}
        self._undelivered: dict[tuple[int, bytes], list[list[str]]] = {}
        """Each packet's groups, by source and payload. Payloads that are cut short repeat."""
        self._relayed: Counter[int] = Counter()
        self._is_after_off = False

    def new_payload(self, source: int, size: int, routable: bool) -> bytes:
        """A payload by which this packet is known again."""
        with self._lock:
            groups = ["", *["_routable"] * routable, *["_after_off"] * self._is_after_off]
            self._counts.update(f"sent{group}" for group in groups)
            payload = str(self._counts["sent"]).encode()[-size:]
            self._undelivered.setdefault((source, payload), []).append(groups)
            return payload

    def note_switch_off(self) -> None:
        self._is_after_off = True

    def arrived(self, packet: bytes, trail: Trail) -> None:
        with self._lock:
            self._under_way.setdefault(packet, deque()).append(trail)

    def check(self, record: Record) -> None:
        with self._lock:
            trails = self._under_way[record.packet]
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
        counts["duplicates"] += record.duplicate
        counts["honest_flagged"] += is_flagged
        if record.path is None:
            counts["unrecovered"] += 1
        else:
            counts["recovered" if record.path == trail.path else "wrong"] += 1

    def summary(self) -> dict[str, Any]:
        names = (
            "sent delivered sent_routable delivered_routable sent_after_off delivered_after_off "
            "records recovered wrong unrecovered duplicates "
            "honest_flagged tampered tampered_flagged tampered_wrong tampered_unrecovered"
        )
        summary: dict[str, Any] = {name: self._counts[name] for name in names.split()}
        return summary | {"statuses": self._statuses, "relayed": dict(self._relayed.most_common())}
