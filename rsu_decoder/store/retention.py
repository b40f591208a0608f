"""Deletes rows that have been kept for `keep_days`, in a way that no one wrong value can hasten.

A date can be wrong by years, and after a restart nothing tells a wrong one from a long stop. So
the database has a clock of its own, the running time: the seconds for which a daemon has had it
open. Each row holds that clock's reading as `stored_s`. Three rules guard history:

1. At a start, the running time is believed only as far as the newest rows bear it out.
2. A row goes only when its running time and its date both say that it is old enough.
3. History goes no faster than `PACE` times real time, however much of it is due.
"""

import logging
import math
import sqlite3
import time
from collections.abc import Mapping
from typing import Any

from rsu_decoder.common.clock import MIN_STEP_S, Clock, Step, duration_text, local_time
from rsu_decoder.common.health import Health
from rsu_decoder.common.words import count
from rsu_decoder.store.rows import is_time
from rsu_decoder.store.schema import TABLES, Table

PACE = 60
"""An hour of history a minute. Deleting never shrinks the file, so haste would gain nothing."""
PAUSE_S = 600.0
"""Between rounds: rows leave many to a commit, which spares the card."""

_AT_ONCE = 2000  # a few milliseconds, so that storing is not held up
_FIRST_ROUND_S = 60.0
_WITNESS_S = 86400.0  # a reading of the running time needs another this near
_LOG_S = 3600.0

_log = logging.getLogger(__name__)


class RunningTime:
    def __init__(self, connection: sqlite3.Connection, clock: Clock) -> None:
        state = dict(connection.execute("SELECT name, value FROM state"))
        numbers = {name: value for name, value in state.items() if is_time(value)}
        self._clock, self._boot = clock, clock.boot()
        self._epoch = float(numbers["epoch"] if "epoch" in numbers else _epoch(connection, clock))
        self.of_row = f"coalesce(stored_s, min(coalesce(time - {self._epoch!r}, 0), 0))"
        """In SQL. Format 1's rows have no reading, and count back from the time of their last."""
        claimed_s = numbers.get("running_s", 0)
        ran_s = _borne_out(connection, claimed_s)
        self._zero = clock.steady() - ran_s

        # A daemon that heard nothing for days has a true reading that no row bears out.
        ended_s = max(ran_s, claimed_s)
        gap_s = clock.wall() - (numbers.get("wall_at_zero", self._epoch) + ended_s)
        stopped_s = max(0.0, gap_s)
        if self._boot and self._boot == state.get("boot") and "monotonic_at_zero" in numbers:
            stopped_s = time.monotonic() - (numbers["monotonic_at_zero"] + ended_s)
        elif ended_s > ran_s:
            gap_s = stopped_s
        self.stopped_s = max(0.0, stopped_s)
        """Since the last daemon; by the wall clock only if the computer has restarted."""
        by_s = gap_s - stopped_s
        self.step = Step(clock.wall(), by_s) if abs(by_s) >= MIN_STEP_S else None
        """What the wall clock is known to have done meanwhile."""

    def now(self) -> float:
        return self._clock.steady() - self._zero

    def state(self) -> dict[str, Any]:
        now = self.now()
        return {
            "epoch": self._epoch,
            "running_s": now,
            "wall_at_zero": self._clock.wall() - now,
            "boot": self._boot,
            "monotonic_at_zero": time.monotonic() - now,
        }


def _borne_out(connection: sqlite3.Connection, claimed_s: float) -> float:
    """The highest reading, unless it stands alone. Too low a one only keeps rows for longer."""
    readings = [0, claimed_s]
    for table in TABLES:
        newest = connection.execute(f"SELECT stored_s FROM {table} ORDER BY id DESC LIMIT 3")
        readings += [stamp for (stamp,) in newest if is_time(stamp)]
    second, highest = sorted(readings)[-2:]
    return highest if highest - second <= _WITNESS_S else second


def _epoch(connection: sqlite3.Connection, clock: Clock) -> float:
    """The earliest of the times that could be the end of format 1's rows, since that keeps most."""
    last = "SELECT time FROM records WHERE stored_s IS NULL ORDER BY id DESC LIMIT 1"
    (end,) = connection.execute(last).fetchone() or (None,)
    if not is_time(end):
        return clock.wall()
    # Rows from the future are wrong themselves, unless all are: then the clock is.
    past = "SELECT max(time) FROM records WHERE time <= ?"
    (newest,) = connection.execute(past, (min(end, clock.wall()),)).fetchone()
    return float(newest if is_time(newest) else end)


class Retention:
    """Works in rounds. A round fixes how far it may delete, and may take several commits."""

    def __init__(self, health: Health, clock: Clock) -> None:
        self._health, self._clock = health, clock
        self._keep_s = self._round_at = self._log_at = 0.0
        self._last_round = clock.steady() - _FIRST_ROUND_S
        self._limits: dict[Table, float] = {}  # the tables that the round has yet to finish
        self._is_behind = False
        self._removed = dict.fromkeys(TABLES, 0)
        self._times: list[float] = []  # the earliest and the latest of those

    def is_due(self, keep_s: float) -> bool:
        if keep_s != self._keep_s:
            self._keep_s, self._limits, self._round_at = keep_s, {}, 0.0
        return keep_s > 0 and (bool(self._limits) or time.monotonic() >= self._round_at)

    def expire(
        self, connection: sqlite3.Connection, running: RunningTime, delivered: Mapping[Table, int]
    ) -> None:
        """Within a transaction. `delivered` has the cursors of an output that wants every row."""
        now = self._clock.wall()
        # A date in the future is wrong, or the clock is. Either way it cannot speak for the row.
        is_old = (
            f"{running.of_row} < ? AND coalesce(time NOT BETWEEN {now - self._keep_s!r} AND "
            f"{now + _WITNESS_S!r}, 1)"
        )
        if not self._limits:
            self._begin_round(connection, running, is_old)
        for table, limit in list(self._limits.items()):
            due = f"SELECT id, time FROM ({_oldest(table)}) WHERE {is_old}"
            rows = connection.execute(due, (limit,)).fetchall()
            connection.executemany(f"DELETE FROM {table} WHERE id = ?", [row[:1] for row in rows])
            if len(rows) < _AT_ONCE / 2:  # not all of them: a few garbled rows may never go
                del self._limits[table]
            if rows and table == "records":
                connection.execute("DELETE FROM clock_steps WHERE after_id <= ?", rows[-1][:1])
                connection.execute(
                    "DELETE FROM outages WHERE until < min(?, (SELECT min(time) FROM records))",
                    (now - self._keep_s,),
                )
            self._removed[table] += len(rows)
            times = sorted(self._times + [moment for _, moment in rows if is_time(moment)])
            self._times = times[:1] + times[-1:]
            if table in delivered:
                self._health.count({"expired": sum(row > delivered[table] for row, _ in rows)})
        if time.monotonic() >= self._log_at:
            self.log()

    def log(self) -> None:
        removed = [count(n, table[:-1]) for table, n in self._removed.items() if n]
        if removed:
            span = f", from {' to '.join(map(local_time, self._times))}" if self._times else ""
            _log.info("expired %s older than keep_days%s", " and ".join(removed), span)
            self._removed, self._times = dict.fromkeys(TABLES, 0), []
            self._log_at = time.monotonic() + _LOG_S

    def _begin_round(
        self, connection: sqlite3.Connection, running: RunningTime, is_old: str
    ) -> None:
        allowed_s = PACE * (self._clock.steady() - self._last_round)
        self._last_round = self._clock.steady()
        self._round_at = time.monotonic() + min(PAUSE_S, self._keep_s / 100)
        due_s, behind_s = running.now() - self._keep_s, 0.0
        for table in TABLES:
            first = f"SELECT {running.of_row} FROM ({_oldest(table)}) WHERE {is_old} LIMIT 1"
            for (oldest_s,) in connection.execute(first, (due_s,)).fetchall():
                self._limits[table] = min(due_s, oldest_s + allowed_s)
                behind_s = max(behind_s, due_s - self._limits[table])
        if _WITNESS_S < behind_s < math.inf and not self._is_behind:
            self._health.warn(
                "retention",
                f"{duration_text(behind_s)} of records are older than keep_days, and will be "
                f"deleted over {duration_text(behind_s / PACE)}; to keep them, raise it now",
            )
        self._is_behind = behind_s > _WITNESS_S


def _oldest(table: Table) -> str:
    return f"SELECT id, time, stored_s FROM {table} ORDER BY id LIMIT {_AT_ONCE}"
