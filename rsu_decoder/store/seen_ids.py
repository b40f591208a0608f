"""Stores what a RepeatGuard knows.

Its runs change with every packet, so they are written only now and then. The rows stored since say
the rest.
"""

import sqlite3
from collections.abc import Mapping
from contextlib import closing
from operator import itemgetter
from pathlib import Path

from rsu_decoder.common.clock import Clock
from rsu_decoder.pipeline.repeats import MAX_RECENT, RepeatGuard, Run
from rsu_decoder.store.database import connect_to_read, explained
from rsu_decoder.store.rows import FRESH
from rsu_decoder.store.running_time import RunningTime
from rsu_decoder.store.schema import TABLES

RunChanges = Mapping[tuple[int, int], Run | None]


def load(
    connection: sqlite3.Connection, window_s: float, running: RunningTime, clock: Clock
) -> RepeatGuard:
    now, recent = clock.steady(), []
    zero = now - running.stopped_s - running.now()
    for table in TABLES:
        newest = f"SELECT * FROM {table} ORDER BY id DESC LIMIT {MAX_RECENT}"
        recent += connection.execute(
            f"SELECT source, seq, {running.of_row} + ? AS steady FROM ({newest}) "
            f"WHERE {FRESH} AND steady >= ?",
            (zero, now - window_s),
        ).fetchall()
    runs = [
        Run(source, first, last, int.from_bytes(seen, "big"), time)
        for source, first, last, seen, time in connection.execute("SELECT * FROM runs")
    ]
    guard = RepeatGuard(window_s, runs, sorted(recent, key=itemgetter(2))[-MAX_RECENT:])
    state = dict(connection.execute("SELECT name, value FROM state"))
    for table in TABLES:
        since = f"SELECT source, seq FROM {table} WHERE id > ? AND {FRESH} ORDER BY id"
        for source, seq in connection.execute(since, (state.get(f"runs_cover_{table}", 0),)):
            guard.admit(source, seq, now)
    return guard


def peek(path: Path, window_s: float, clock: Clock) -> RepeatGuard:
    """As much as can be read of a database that cannot be written for now."""
    with closing(connect_to_read(path, past_locks=True)) as connection, explained(path):
        return load(connection, window_s, RunningTime(connection, clock), clock)


def save(connection: sqlite3.Connection, changes: RunChanges) -> None:
    for key, run in changes.items():
        if run is None:
            connection.execute("DELETE FROM runs WHERE source = ? AND first = ?", key)
        else:
            seen = run.seen.to_bytes((run.seen.bit_length() + 7) // 8, "big")
            row = (*key, run.last, seen, run.time)
            connection.execute("REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", row)
    for table in TABLES:
        connection.execute(
            f"REPLACE INTO state SELECT 'runs_cover_{table}', coalesce(max(id), 0) FROM {table}"
        )
