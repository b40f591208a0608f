"""Deletes what has been kept for long enough, and says so."""

import logging
import time

from rsu_decoder.common.clock import local_time
from rsu_decoder.common.health import Health
from rsu_decoder.common.words import count
from rsu_decoder.store.schema import TABLES, Table
from rsu_decoder.store.store import EXPIRED_AT_ONCE, Store

_PAUSE_S = 600.0  # rows leave many to a commit, which spares the card
_LOG_S = 3600.0

_log = logging.getLogger(__name__)


class Retention:
    def __init__(self, health: Health) -> None:
        self._health = health
        self._keep_s = self._expire_at = self._log_at = 0.0
        self._removed = dict.fromkeys(TABLES, 0)
        self._times: list[float] = []  # the earliest and the latest of those

    def is_due(self, keep_s: float) -> bool:
        return keep_s > 0 and (keep_s != self._keep_s or time.monotonic() >= self._expire_at)

    def expire(self, store: Store, keep_s: float, delivered: dict[Table, int]) -> None:
        """`delivered` holds the cursors of an output that should have had every row."""
        has_more = False
        for table in TABLES:
            rows = store.expire(table, keep_s)
            has_more |= len(rows) == EXPIRED_AT_ONCE
            self._removed[table] += len(rows)
            times = sorted(self._times + [moment for _, moment in rows if moment is not None])
            self._times = times[:1] + times[-1:]
            if table in delivered:
                self._health.count({"expired": sum(row > delivered[table] for row, _ in rows)})
        self._keep_s = keep_s
        self._expire_at = time.monotonic() + (0 if has_more else min(_PAUSE_S, keep_s / 100))
        if time.monotonic() >= self._log_at:
            self.log()

    def log(self) -> None:
        removed = [count(n, table[:-1]) for table, n in self._removed.items() if n]
        if removed:
            span = f", from {' to '.join(map(local_time, self._times))}" if self._times else ""
            _log.info("expired %s older than keep_days%s", " and ".join(removed), span)
            self._removed, self._times = dict.fromkeys(TABLES, 0), []
            self._log_at = time.monotonic() + _LOG_S
