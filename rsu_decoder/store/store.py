"""An open database, as the daemon uses it. One thread at a time; every failure is a StoreError.

What a RepeatGuard knows changes with every packet, so it is written only now and then, as runs of
ids. At a start, the rows stored since then supply the rest. The same holds for the table `newest`.
"""

import json
import math
import sqlite3
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from rsu_decoder.common.clock import Clock, Step
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import MAX_RECENT, RepeatGuard, Run
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.database import (
    FileIdentity,
    connect_to_read,
    connect_to_write,
    explained,
    page_size,
)
from rsu_decoder.store.query import Outage, newest_rows
from rsu_decoder.store.retention import RunningTime
from rsu_decoder.store.rows import (
    COLUMNS,
    FRESH,
    MAX_SEQ,
    SOUND_IN_SQL,
    is_time,
    is_whole,
    read_rows,
    to_row,
)
from rsu_decoder.store.schema import FORMAT, TABLES, Table, columns_of_format

MAX_ID = 2**48
"""No table gets here in a thousand years. A higher id is garbled."""

RunChanges = Mapping[tuple[int, int], Run | None]

_ROW = f"({'?, ' * len(COLUMNS.split())}?)"
_INSERTS = {table: f"INSERT INTO {table} ({COLUMNS}, stored_s) VALUES {_ROW}" for table in TABLES}
_ROWS_AT_ONCE = 58  # each statement gives up Python's lock, and older SQLites take 999 values
_FIRST_OF_BOOT = ("first_record_of_boot", "first_report_of_boot")
_MAX_ROWS_SINCE_RUNS = 500_000  # far more than come between two saves; bounds a start
_COUNTS = f"{FRESH} AND {SOUND_IN_SQL['source']} AND {SOUND_IN_SQL['seq']}"


class Correction(NamedTuple):
    """What a later step of the clock says to add to the times of some rows."""

    first_id: int
    last_id: int
    by_s: float


class Store:
    """A commit outlasts the process at once, and a power cut after `sync`, or if `durable`."""

    def __init__(
        self,
        path: Path,
        clock: Clock | None = None,
        *,
        durable: bool = False,
        compact: bool = False,
    ) -> None:
        self._path, self._clock, self._durable = path, clock or Clock(), durable
        self.connection = connect_to_write(path, durable=durable, compact=compact)
        self._file = FileIdentity(path)
        self._synced_changes = -1
        self.bad_ids: dict[Table, set[int]] = {table: set() for table in TABLES}
        """The damaged rows that `after` has skipped."""
        try:
            with explained(path):
                self.page_size = page_size(self.connection)
            self.read_state()
        except BaseException:
            self.close()
            raise

    def read_state(self) -> None:
        """Call it again after rows have come in, or gone, by another way than `insert`."""
        with explained(self._path):
            self.running = RunningTime(self.connection, self._clock)
        self.last_ids = {table: self._last_id_ever(table) for table in TABLES}
        """The last that were used; still known when the file is not readable."""
        state, boot = dict(self._read("SELECT name, value FROM state")), self._clock.boot()
        state = state if boot and boot == state.get("boot") else {}
        self._first_ids_of_boot = {
            name: state[name] if is_whole(state.get(name), 1, last_id) else last_id + 1
            for name, last_id in zip(_FIRST_OF_BOOT, self.last_ids.values(), strict=True)
        }

    @property
    def is_in_place(self) -> bool:
        return self._file.holds()

    def hand_over(self) -> None:
        """Close a file that has left its place."""
        with closing(self):
            self._read("PRAGMA wal_checkpoint(TRUNCATE)")  # its log must not pass to another file

    def close(self) -> None:
        self.connection.close()
        self._file.close()

    # Writing.

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with explained(self._path), self.connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    def add(self, records: Collection[Record], reports: Collection[Report] = ()) -> None:
        """In a transaction of its own."""
        if reports or len(records) > _ROWS_AT_ONCE:
            with self.transaction():
                self.insert(records, reports)
            return
        # The usual case is one statement, which commits by itself. Every record waits for this.
        try:
            self.insert(records)
        except (sqlite3.Error, UnicodeDecodeError):
            with explained(self._path):
                raise

    def insert(self, records: Iterable[Record], reports: Iterable[Report] = ()) -> int:
        """Within a transaction. Gives the id of the last record; a call's ids are consecutive."""
        stamp = (math.ceil(self.running.now()),)
        for table, rows in zip(TABLES, (records, (one.record for one in reports)), strict=True):
            values = [to_row(row) + stamp for row in rows]
            for at in range(0, len(values), _ROWS_AT_ONCE):
                some = values[at : at + _ROWS_AT_ONCE]
                query = _INSERTS[table] + f", {_ROW}" * (len(some) - 1)
                done = self.connection.execute(query, tuple(chain.from_iterable(some)))
                self.last_ids[table] = done.lastrowid or 0
        return self.last_ids["records"]

    def add_step(self, step: Step, records_to_come: int = 0, reports_to_come: int = 0) -> None:
        """Within a transaction. The rows to come are from before it."""
        after_id = self._last_id_ever("records") + records_to_come
        after_report_id = self._last_id_ever("reports") + reports_to_come
        row = (after_id, *step, *self._first_ids_of_boot.values(), after_report_id)
        self.connection.execute("INSERT INTO clock_steps VALUES (?, ?, ?, ?, ?, ?)", row)

    def put_outage(self, outage: Outage) -> None:
        """Within a transaction. It replaces the row that told of its beginning."""
        until = None if outage.until == math.inf else outage.until
        row = (outage.since, outage.cause, outage.rsu or "", until)
        self.connection.execute("REPLACE INTO outages VALUES (?, ?, ?, ?)", row)

    def continue_ids(self, table: str, last_id: int) -> None:
        """Within a transaction. Go on from another file's ids, so that a cursor stays true."""
        if self._last_id_ever(table) < last_id < MAX_ID:
            self.connection.execute("DELETE FROM sqlite_sequence WHERE name = ?", (table,))
            self.connection.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (table, last_id))

    def clear(self) -> None:
        with self.transaction() as connection:
            for table in columns_of_format(FORMAT).keys() - {"sqlite_sequence"}:
                connection.execute(f"DELETE FROM {table}")
        self.read_state()

    @property
    def is_synced(self) -> bool:
        return self._synced_changes == self.connection.total_changes

    def sync(
        self,
        cursors: Mapping[str, int],
        runs: RunChanges | None = None,
        revocations: Mapping[int, int] | None = None,
        *,
        is_closing: bool = False,
    ) -> None:
        """`runs` must hold every change for the rows stored so far, and none for any other.

        A commit at FULL syncs the whole log. A checkpoint would not, beside another's open read.
        """
        state = self.running.state() | self._first_ids_of_boot | {"is_closed": is_closing}
        self._read("PRAGMA synchronous = FULL")
        try:
            with self.transaction() as connection:
                if runs is not None:
                    self._save_runs(runs)
                    state |= {f"runs_cover_{table}": self.last_id(table) for table in TABLES}
                    state |= {} if revocations is None else {"revocations": json.dumps(revocations)}
                connection.executemany("REPLACE INTO cursors VALUES (?, ?)", cursors.items())
                connection.executemany("REPLACE INTO state VALUES (?, ?)", state.items())
        finally:
            if not self._durable:
                self._read("PRAGMA synchronous = NORMAL")
        self._synced_changes = self.connection.total_changes

    def checkpoint(self) -> None:
        """Copy the write-ahead log into the file, as far as others' open reads allow."""
        self._read("PRAGMA wal_checkpoint(PASSIVE)")

    # Reading.

    def guard(self, window_s: float) -> RepeatGuard:
        """A guard that remembers all that the last one saw."""
        with explained(self._path):
            return _load_guard(self.connection, window_s, self.running, self._clock)

    def last_id(self, table: Table = "records") -> int:
        return int(self._read(f"SELECT coalesce(max(id), 0) FROM {table}")[0][0])

    def after(self, row_id: int, limit: int, table: Table = "records") -> list[tuple[int, Record]]:
        """The next sound rows, with their ids."""
        query = f"SELECT id, {COLUMNS} FROM {table} WHERE id > ? ORDER BY id LIMIT ?"
        while rows := self._read(query, row_id, limit):
            if sound := read_rows(rows, self.bad_ids[table]):
                return sound
            row_id = max(rows[-1][0], row_id + 1)
        return []

    def newest(self, table: Table) -> list[tuple[int, Record]]:
        """Each node's newest fresh row."""
        with explained(self._path):
            return newest_rows(self.connection, table)

    def time_corrections(self) -> dict[Table, list[Correction]]:
        spans = ("first_id, after_id", "first_report_id, after_report_id")
        return {
            table: [
                Correction(first_id, last_id, by_s)
                for first_id, last_id, by_s in self._read(f"SELECT {span}, by_s FROM clock_steps")
                if type(first_id) is int and is_whole(last_id, first_id, MAX_ID) and is_time(by_s)
            ]
            for table, span in zip(TABLES, spans, strict=True)
        }

    def cursors(self) -> dict[str, int]:
        """The id of the last row that each output has delivered."""
        rows = self._read("SELECT name, id FROM cursors")
        return {name: row_id for name, row_id in rows if is_whole(row_id, 0, MAX_ID)}

    def _save_runs(self, changes: RunChanges) -> None:
        connection = self.connection
        for key, run in changes.items():
            if run is None:
                connection.execute("DELETE FROM runs WHERE source = ? AND first = ?", key)
            else:
                seen = run.seen.to_bytes((run.seen.bit_length() + 7) // 8, "big")
                row = (*key, run.last, seen, run.time)
                connection.execute("REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", row)
        for table in TABLES:
            newest = [(table, record.source, row_id) for row_id, record in self.newest(table)]
            connection.executemany("REPLACE INTO newest VALUES (?, ?, ?)", newest)

    def _last_id_ever(self, table: str) -> int:
        rows = self._read("SELECT seq FROM sqlite_sequence WHERE name = ?", table)
        last_ids = [row_id for (row_id,) in rows if is_whole(row_id, 0, MAX_ID)]
        return max([*last_ids, *(self.last_id(one) for one in TABLES if one == table)], default=0)

    def _read(self, query: str, *values: Any) -> list[Any]:
        with explained(self._path):
            return self.connection.execute(query, values).fetchall()


def peek_guard(path: Path, window_s: float, clock: Clock) -> RepeatGuard:
    """As much as can be read of a database that cannot be written for now."""
    with closing(connect_to_read(path, past_locks=True)) as connection, explained(path):
        return _load_guard(connection, window_s, RunningTime(connection, clock), clock)


def _load_guard(
    connection: sqlite3.Connection, window_s: float, running: RunningTime, clock: Clock
) -> RepeatGuard:
    now, recent = clock.steady(), []
    zero = now - running.stopped_s - running.now()
    for table in TABLES:
        newest = f"SELECT * FROM {table} ORDER BY id DESC LIMIT {MAX_RECENT}"
        recent += connection.execute(
            f"SELECT source, seq, {running.of_row} + ? AS steady FROM ({newest}) "
            f"WHERE {_COUNTS} AND steady >= ?",
            (zero, now - window_s),
        ).fetchall()
    runs = [
        Run(source, first, last, int.from_bytes(seen, "big"), time)
        for source, first, last, seen, time in connection.execute("SELECT * FROM runs")
        if is_whole(source, 1, 255) and is_whole(first, 0, MAX_SEQ)
        if is_whole(last, first, MAX_SEQ) and type(seen) is bytes and is_time(time)
    ]
    guard = RepeatGuard(window_s, runs, sorted(recent, key=itemgetter(2))[-MAX_RECENT:])
    state = dict(connection.execute("SELECT name, value FROM state"))
    with suppress(KeyError, TypeError, ValueError, AttributeError):  # never stored, or garbled
        counts = json.loads(state["revocations"])
        guard.revocations = {int(node): int(count) for node, count in counts.items()}
    for table in TABLES:
        covered = state.get(f"runs_cover_{table}")
        since = (
            f"SELECT source, seq FROM {table} WHERE {_COUNTS} AND id > "
            f"max(?, (SELECT max(id) FROM {table}) - {_MAX_ROWS_SINCE_RUNS}) ORDER BY id"
        )
        for source, seq in connection.execute(since, (covered if type(covered) is int else 0,)):
            guard.admit(source, seq, now)
    return guard
