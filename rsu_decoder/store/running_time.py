"""A database's own clock: the seconds for which a daemon has had it open.

Each row holds its reading as `stored_s`, and rows expire by it. A date can be wrong by years, and
after a restart nothing tells a wrong one from a long stop, so no date is trusted to delete history.
Rows from format 1 have no reading; they count back from `epoch`, the time of the last of them.
"""

import sqlite3
import time
from typing import Any

from rsu_decoder.common.clock import MIN_STEP_S, Clock, Step
from rsu_decoder.store.schema import TABLES


class RunningTime:
    def __init__(self, connection: sqlite3.Connection, clock: Clock) -> None:
        state = dict(connection.execute("SELECT name, value FROM state"))
        self._clock, self._boot = clock, clock.boot()
        self._epoch = float(state["epoch"] if "epoch" in state else _epoch(connection, clock))
        self.of_row = f"coalesce(stored_s, min(coalesce(time - {self._epoch!r}, 0), 0))"
        """In SQL."""
        newest = (f"SELECT stored_s FROM {table} ORDER BY id DESC LIMIT 1" for table in TABLES)
        stamps = [stamp or 0 for query in newest for (stamp,) in connection.execute(query)]
        ran_s = max([state.get("running_s", 0), *stamps])
        self._zero = clock.steady() - ran_s

        gap_s = clock.wall() - (state.get("wall_at_zero", self._epoch) + ran_s)
        self.stopped_s = max(0.0, gap_s)
        """Since the last daemon; by the wall clock only if the computer has restarted."""
        if self._boot and self._boot == state.get("boot"):
            self.stopped_s = max(0.0, time.monotonic() - (state["monotonic_at_zero"] + ran_s))
        by_s = gap_s - self.stopped_s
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


def _epoch(connection: sqlite3.Connection, clock: Clock) -> float:
    """The earliest of the times that could be the end of format 1's rows, since that keeps most."""
    last = "SELECT time FROM records WHERE stored_s IS NULL ORDER BY id DESC LIMIT 1"
    (end,) = connection.execute(last).fetchone() or (None,)
    if end is None:
        return clock.wall()
    # Rows from the future are wrong themselves, unless all are: then the clock is.
    past = "SELECT max(time) FROM records WHERE time <= ?"
    (newest,) = connection.execute(past, (min(end, clock.wall()),)).fetchone()
    return float(end if newest is None else newest)
