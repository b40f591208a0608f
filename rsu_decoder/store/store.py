"""The daemon's side of the database. One thread at a time; every failure is a StoreError."""

import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from rsu_decoder.common.clock import Clock, Step
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store import seen_ids
from rsu_decoder.store.database import connect_to_write, explained, page_size
from rsu_decoder.store.file_identity import FileIdentity
from rsu_decoder.store.query import read_rows
from rsu_decoder.store.rows import COLUMNS, to_row
from rsu_decoder.store.running_time import RunningTime
from rsu_decoder.store.schema import TABLES, Table

EXPIRED_AT_ONCE = 2000  # a few milliseconds, so that a shorter retention stalls nothing

_ROW = f"({'?, ' * len(COLUMNS.split())}?)"
_ROWS_AT_ONCE = 60  # each statement gives up Python's lock, and older SQLites take 999 values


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
        try:
            with explained(path):
                self.page_size = page_size(self.connection)
                self.running = RunningTime(self.connection, self._clock)
                self.last_ids = {table: self._last_id_ever(table) for table in TABLES}
                """The last that were used; still known when the file is not readable."""
        except BaseException:
            self.close()
            raise
        self._synced_changes = -1

    @property
    def is_in_place(self) -> bool:
        return self._file.holds()

    def hand_over(self) -> None:
        """Close a file that has left its place."""
        with closing(self):
            self._run("PRAGMA wal_checkpoint(TRUNCATE)")  # its log must not pass to another file

    def take_over(self, last_ids: Mapping[Table, int]) -> None:
        """Go on from another file's ids, so that a cursor stays true."""
        for table, last_id in last_ids.items():
            if self._last_id_ever(table) < last_id:
                self._run("DELETE FROM sqlite_sequence WHERE name = ?", table)
                self._run("INSERT INTO sqlite_sequence VALUES (?, ?)", table, last_id)
                self.last_ids[table] = last_id

    def close(self) -> None:
        self.connection.close()
        self._file.close()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with explained(self._path), self.connection as connection:
            connection.execute("BEGIN IMMEDIATE")
            yield connection

    def insert(self, records: Iterable[Record], reports: Iterable[Report] = ()) -> int:
        """Within a transaction. Gives the id of the last record; a call's ids are consecutive."""
        stamp = (math.ceil(self.running.now()),)
        for table, rows in zip(TABLES, (records, (one.record for one in reports)), strict=True):
            values = [to_row(row) + stamp for row in rows]
            query = f"INSERT INTO {table} ({COLUMNS}, stored_s) VALUES {_ROW}"
            whole = len(values) - len(values) % _ROWS_AT_ONCE
            for at in range(0, whole, _ROWS_AT_ONCE):
                many = tuple(chain.from_iterable(values[at : at + _ROWS_AT_ONCE]))
                self.connection.execute(query + f", {_ROW}" * (_ROWS_AT_ONCE - 1), many)
            if values:
                self.connection.executemany(query, values[whole:])
                self.last_ids[table] = self.last_id(table)
        return self.last_ids["records"]

    def add(self, records: Iterable[Record], reports: Iterable[Report] = ()) -> None:
        with self.transaction():
            self.insert(records, reports)

    def add_step(self, step: Step, records_to_come: int = 0) -> None:
        """Within a transaction. `records_to_come` are from before it."""
        row = (self._last_id_ever("records") + records_to_come, *step)
        self.connection.execute("INSERT INTO clock_steps VALUES (?, ?, ?)", row)

    def guard(self, window_s: float) -> RepeatGuard:
        """A guard that remembers all that the last one saw."""
        with explained(self._path):
            return seen_ids.load(self.connection, window_s, self.running, self._clock)

    def last_id(self, table: Table = "records") -> int:
        return int(self._read(f"SELECT coalesce(max(id), 0) FROM {table}")[0][0])

    def after(self, row_id: int, limit: int, table: Table = "records") -> list[tuple[int, Record]]:
        query = f"SELECT id, {COLUMNS} FROM {table} WHERE id > ? ORDER BY id LIMIT ?"
        return read_rows(self._read(query, row_id, limit), self._path)

    def cursors(self) -> dict[str, int]:
        """The id of the last row that each output has delivered."""
        return dict(self._read("SELECT name, id FROM cursors"))

    def expire(self, table: Table, keep_s: float) -> list[tuple[int, float | None]]:
        """Delete some of the rows kept for so long, and give their ids and times."""
        oldest = f"SELECT * FROM {table} ORDER BY id LIMIT {EXPIRED_AT_ONCE}"
        due = f"SELECT id, time FROM ({oldest}) WHERE {self.running.of_row} < ?"
        if rows := self._read(due, self.running.now() - keep_s):
            with self.transaction() as connection:
                ids = [row[:1] for row in rows]
                connection.executemany(f"DELETE FROM {table} WHERE id = ?", ids)
                if table == "records":
                    connection.execute("DELETE FROM clock_steps WHERE after_id <= ?", ids[-1])
        return rows

    def clear(self) -> None:
        with self.transaction() as connection:
            for table in (*TABLES, "runs", "cursors", "clock_steps", "state"):
                connection.execute(f"DELETE FROM {table}")
            self.running = RunningTime(connection, self._clock)

    @property
    def is_synced(self) -> bool:
        return self._synced_changes == self.connection.total_changes

    def sync(self, cursors: Mapping[str, int], runs: seen_ids.RunChanges | None = None) -> None:
        """`runs` must hold every change for the rows stored so far, and none for any other.

        A commit at FULL syncs the whole log. A checkpoint would not, beside another's open read.
        """
        self._run("PRAGMA synchronous = FULL")
        try:
            with self.transaction() as connection:
                if runs is not None:
                    seen_ids.save(connection, runs)
                connection.executemany("REPLACE INTO cursors VALUES (?, ?)", cursors.items())
                state = self.running.state().items()
                connection.executemany("REPLACE INTO state VALUES (?, ?)", state)
        finally:
            if not self._durable:
                self._run("PRAGMA synchronous = NORMAL")
        self._synced_changes = self.connection.total_changes

    def _last_id_ever(self, table: Table) -> int:
        query = "SELECT coalesce(max(seq), 0) FROM sqlite_sequence WHERE name = ?"
        return int(self._read(query, table)[0][0])

    def _read(self, query: str, *values: Any) -> list[Any]:
        with explained(self._path):
            return self.connection.execute(query, values).fetchall()

    def _run(self, query: str, *values: Any) -> None:
        with explained(self._path), self.connection:
            self._read(query, *values)
