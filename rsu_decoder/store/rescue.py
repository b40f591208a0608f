"""Finds damage to the database, and copies what can be read into a new one.

The damaged file is renamed at once and never changed again, and a marker beside it says that rows
are still to come from it. New records go straight into a new file. The old rows follow page by
page, always in the same order, and each commit notes how many pages are done. So a stop or a crash
costs nothing. The order is:

1. The last pages of every table: the newest records, and the whole of the small tables.
2. The rest of every table, newest first.
3. Pages that no tree leads to any more. The shape of their rows tells their table.

The tables and their shapes are read from the schema, so a new table or column needs nothing here.
"""

import os
import shutil
import sqlite3
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from itertools import count as count_from
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO

from node_firmware import wire
from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.words import count
from rsu_decoder.common.worker import Worker
from rsu_decoder.store import database, schema
from rsu_decoder.store.database import DamagedStoreError, explained, rescue_marker, wal_of
from rsu_decoder.store.raw_pages import RawPages, Row
from rsu_decoder.store.rows import COLUMNS, BadRowError, from_row, is_whole
from rsu_decoder.store.schema import TABLES, Column
from rsu_decoder.store.store import MAX_ID, Store

FIRST_BYTES = 2**20
"""So much is copied before the first new record is stored: a moment's work."""

_BATCH_BYTES = 2**16  # of each later commit, which new records have to wait for
_SKIPPED_AT_ONCE = 5000  # pages that an earlier run has done
_PAGE_SIZES = tuple(2**power for power in range(9, 17))
_SAMPLED_PAGES = 200
_ROOM = 1.3  # of the bytes that are still to be copied
_LEAST_ROW_BYTES = 32
_TALLY = ("pages", "records", "reports", "bad")
_TYPES: dict[str, tuple[type, ...]] = {
    "INTEGER": (int,),
    "REAL": (float, int),  # SQLite stores a whole one as an integer
    "TEXT": (str,),
    "BLOB": (bytes,),
}


class WholeFileCheck:
    """Reads every page of a large file in the background. Else damage to old rows goes unseen."""

    def __init__(self, path: Path, on_damage: Callable[[DamagedStoreError], None]) -> None:
        self._path, self._on_damage = path, on_damage
        self._connection = database.connect_to_read(path)
        self._worker = Worker("check", self._check)

    def stop(self) -> None:
        while not self._worker.stop(0.01):
            self._connection.interrupt()
        self._connection.close()

    def _check(self, _: Worker) -> None:
        try:
            with explained(self._path):
                database.check_whole(self._connection, self._path)
        except DamagedStoreError as damage:
            self._on_damage(damage)
        except StoreError:  # interrupted
            pass


def set_aside(path: Path) -> Path:
    """Rename a damaged database, which the caller has closed, and mark it to be rescued."""
    database.refuse_by_header(path)
    path = Path(os.path.realpath(path))
    kept = next(p for n in count_from(1) if not (p := Path(f"{path}.damaged-{n}")).exists())
    with explained(path):
        rescue_marker(kept).touch()
        path.rename(kept)
        gather_log(path)
    return kept


def gather_log(path: Path) -> None:
    """The write-ahead log follows its damaged file, even if a crash came between the renames."""
    if not path.exists():
        for damaged in database.unfinished_rescues(path)[:1]:
            with explained(path), suppress(FileNotFoundError):
                Path(f"{os.path.realpath(path)}-shm").unlink(missing_ok=True)
                wal_of(path).rename(wal_of(damaged))


@dataclass
class Batch:
    """Rows that were read, by their table and their number of values."""

    pages: int = 0
    rows: dict[tuple[str, int], list[list[Any]]] = field(default_factory=lambda: defaultdict(list))
    bad: int = 0


class Rescue:
    """`read` touches only the damaged file. `keep` and `finish` need the store to themselves."""

    def __init__(self, damaged: Path, store: Store) -> None:
        """Copies the first part, unless an earlier run did."""
        self.damaged, self._store = damaged, store
        with ExitStack() as stack, explained(damaged):
            file, wal = stack.enter_context(open(damaged, "rb")), wal_of(damaged)
            log = stack.enter_context(open(wal, "rb")) if wal.exists() else None
            self._shapes = _shapes(store.connection)
            self._pages = self._best_reading(file, log)
            self._order = self._page_order()
            query = "SELECT pages, records, reports, bad FROM rescues WHERE file = ?"
            done = store.connection.execute(query, (damaged.name,)).fetchone()
            is_known = (
                done and all(is_whole(n, 0, MAX_ID) for n in done) and done[0] <= self._pages.count
            )
            self._tally = Counter(dict(zip(_TALLY, done, strict=True)) if is_known else {})
            self._to_skip, self.is_read = self._tally["pages"], False
            if not self._to_skip:
                self._begin()
            self._files = stack.pop_all()

    def close(self) -> None:
        self._files.close()

    def check_room(self) -> None:
        """Old rows must not take the room that new ones need."""
        needed = _ROOM * (self._pages.count - self._tally["pages"]) * self._pages.size
        with explained(self.damaged):
            if shutil.disk_usage(self.damaged.parent).free < needed:
                raise StoreError(f"it needs {needed / 1e6:,.1f} MB; free some space on the disk")

    def read(self, size: int = _BATCH_BYTES) -> Batch:
        batch, wanted = Batch(), max(1, size // self._pages.size)
        skipped = min(self._to_skip, _SKIPPED_AT_ONCE)
        deque(islice(self._order, skipped), 0)
        self._to_skip -= skipped
        if self._to_skip:
            return batch
        for number, owner in islice(self._order, wanted):
            batch.pages += 1
            if owner is None or owner in self._shapes:
                self._read_page(number, owner, batch)
        self.is_read = batch.pages < wanted
        return batch

    def keep(self, batch: Batch) -> None:
        """After a failure, call it again with the same batch."""
        if batch.pages:
            with self._store.transaction():
                tally = self._insert(batch)
            self._tally = tally

    def finish(self) -> str:
        """Once all is read and kept. Gives the outcome in words."""
        self._store.sync({})  # before the marker goes
        with self._store.transaction() as connection:
            rescue_marker(self.damaged).unlink(missing_ok=True)
            connection.execute("DELETE FROM rescues WHERE file = ?", (self.damaged.name,))
        kept = " and ".join(count(self._tally[table], table[:-1]) for table in TABLES)
        bad = self._tally["bad"]
        left_out = f", and left out {count(bad, 'garbled row')}" if bad else ""
        return f"rescued {kept} from {self.damaged.name}{left_out}; that file can now be deleted"

    def _begin(self) -> None:
        batch, store = self.read(FIRST_BYTES), self._store
        with store.transaction():
            self._tally = self._insert(batch, is_first=True)
            counted = {name for _, name, _ in batch.rows.get(("sqlite_sequence", 3), ())}
            if not (self.is_read or "records" in counted):
                # The last ids are unknown, and new rows must come after all that may yet be found.
                most_rows = self._pages.count * self._pages.size // _LEAST_ROW_BYTES
                for table in TABLES:
                    store.continue_ids(table, store.last_id(table) + most_rows)
        store.read_state()

    # Reading the damaged file.

    def _best_reading(self, file: BinaryIO, wal: BinaryIO | None) -> RawPages:
        """The header may be gone, so the page size is the one at which most rows are found."""

        def rows_found(pages: RawPages) -> int:
            numbers = range(2, pages.count + 1, pages.count // _SAMPLED_PAGES + 1)
            rows = chain.from_iterable(pages.rows(number) for number in numbers)
            shapes = self._shapes.values()
            return sum(any(shape.fits(row) for shape in shapes) for row in rows) * numbers.step

        return max((RawPages(file, wal, size) for size in _PAGE_SIZES), key=rows_found)

    def _page_order(self) -> Iterator[tuple[int, str | None]]:
        """Each page, with the table or index whose tree leads to it."""
        pages, seen = self._pages, bytearray(self._pages.count + 1)
        entries = [row for number in pages.tree(1, seen) for _, row in pages.rows(number)]
        entries = [row for row in entries if len(row) == 5 and type(row[3]) is int]
        for kind, name, table, _, sql in entries:
            if kind == "table" and name == table and type(name) is type(sql) is str:
                self._adopt(name, sql)

        def walk(name: str, root: int) -> Iterator[tuple[int, str | None]]:
            return ((number, name) for number in pages.tree(root, seen))

        def orphans() -> Iterator[tuple[int, str | None]]:
            pages.mark_free(seen)
            # The small tables are mostly at the start of a file, and the newest rows at its end.
            for number in chain(range(1, min(64, pages.count)), range(pages.count, 0, -1)):
                if not seen[number]:
                    seen[number] = True
                    yield number, None

        tables = [walk(row[1], row[3]) for row in entries if row[1] in self._shapes]
        indexes = [walk("", row[3]) for row in entries if row[0] == "index"]
        newest = (islice(table, FIRST_BYTES // 5 // pages.size) for table in tables)
        return chain(*newest, *reversed(tables), *indexes, orphans())

    def _adopt(self, table: str, sql: str) -> None:
        """Make room for a table, or for columns, that the user added to the damaged file."""
        with suppress(sqlite3.Error, sqlite3.Warning, ValueError, KeyError):
            with closing(sqlite3.connect(":memory:")) as model:
                model.execute(sql if sql.startswith("CREATE TABLE") else "")
                theirs = schema.columns(model)[table]
            connection = self._store.connection
            if table not in self._shapes:
                connection.execute(sql)
            for column in theirs[len(schema.columns(connection)[table]) :]:
                added = f"{_quoted(column.name)} {column.type}"
                connection.execute(f"ALTER TABLE {_quoted(table)} ADD COLUMN {added}")
            self._shapes = _shapes(connection)

    def _read_page(self, number: int, owner: str | None, batch: Batch) -> None:
        rows = self._pages.rows(number, search=owner in TABLES)
        shape = self._shapes.get(owner or "")
        fitting = list(filter(shape.fits, rows)) if shape else []
        if not fitting:  # it has no tree, or a garbled pointer led here
            rows = self._pages.rows(number) if owner in TABLES else rows
            shape = self._likeliest(rows) if rows else None
            fitting = list(filter(shape.fits, rows)) if shape else []
        if not shape:
            return
        kept = list(map(shape.values, fitting))
        if shape.table in TABLES:
            kept = [values for values in kept if shape.is_sound_packet(values)]
            batch.bad += len(fitting) - len(kept)
        for values in kept:
            batch.rows[shape.table, len(values)].append(values)

    def _likeliest(self, rows: list[Row]) -> "_Shape | None":
        """The strictest of the shapes that fit most rows; None if two are as good."""
        scores = {
            name: (sum(map(shape.fits, rows)), shape.strictness)
            for name, shape in self._shapes.items()
        }
        best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
        return self._shapes[best] if scores[best][0] and scores[best] != scores[second] else None

    # Writing the new one.

    def _insert(self, batch: Batch, *, is_first: bool = False) -> Counter[str]:
        """Within a transaction. A row that is there already stays as it is."""
        store, tally = self._store, self._tally + Counter(pages=batch.pages, bad=batch.bad)
        for (table, length), rows in batch.rows.items():
            if all(type(row[0]) is int for row in rows):
                rows.sort(key=itemgetter(0))  # in falling order, ids would leave pages half empty
            if table == "sqlite_sequence":
                for _, name, last_id in rows:
                    if name in self._shapes and type(last_id) is int:
                        store.continue_ids(name, last_id)
            elif table in TABLES:
                last_id = MAX_ID if is_first else store.last_ids[table]
                tally[table] += self._insert_packets(table, rows, last_id)
            elif table != "rescues":
                store.connection.executemany(self._shapes[table].insert(length), rows)
        row = (self.damaged.name, *(tally[name] for name in _TALLY))
        store.connection.execute("REPLACE INTO rescues VALUES (?, ?, ?, ?, ?)", row)
        return tally

    def _insert_packets(self, table: str, rows: list[list[Any]], last_id: int) -> int:
        """A garbled id may be that of a sound row. Both are kept: the later gets a new id."""
        connection, insert = self._store.connection, self._shapes[table].insert(len(rows[0]))
        added = connection.executemany(insert, [row for row in rows if row[0] <= last_id]).rowcount
        if added < len(rows):
            is_there = f"SELECT 1 FROM {table} WHERE time IS ? AND source = ? AND seq = ?"
            for row in rows:
                if not connection.execute(is_there, row[1:4]).fetchone():
                    added += connection.execute(insert, [None, *row[1:]]).rowcount
        return max(added, 0)


class _Shape:
    """How the rows of a table look in a file. See sections 2.3 and 2.4 of SQLite's format."""

    def __init__(self, table: str, columns: list[Column], has_rowid: bool) -> None:
        self.table, self._has_rowid = table, has_rowid
        self.strictness = sum(column.type in _TYPES for column in columns)
        keys = [column for column in columns if column.key_place]
        # An INTEGER PRIMARY KEY is the rowid, and is stored as a NULL.
        is_alias = has_rowid and len(keys) == 1 and keys[0].type == "INTEGER"
        self._alias_at = columns.index(keys[0]) if is_alias else None
        if not has_rowid:
            columns = sorted(columns, key=lambda column: column.key_place or len(keys) + 1)
        self._types = [
            type(None) if at == self._alias_at else _types(column)
            for at, column in enumerate(columns)
        ]
        # A row lacks the columns that were added after it was written.
        earlier = (schema.columns_of_format(n).get(table) for n in range(1, schema.FORMAT + 1))
        known = [len(one) for one in earlier if one] or [1]
        self._lengths = {*known, *range(known[-1], len(columns) + 1)}
        self._names = ["rowid"] * (has_rowid and not is_alias) + [one.name for one in columns]
        self._record_at = [self._names.index(n) for n in COLUMNS.split(", ") if table in TABLES]

    def fits(self, row: Row) -> bool:
        rowid, values = row
        return (
            (rowid is not None) == self._has_rowid
            and len(values) in self._lengths
            and all(map(isinstance, values, self._types))
        )

    def values(self, row: Row) -> list[Any]:
        """For `insert`."""
        rowid, values = row
        if self._alias_at is not None:
            values[self._alias_at] = rowid
        return [rowid, *values] if self._has_rowid and self._alias_at is None else values

    def insert(self, length: int) -> str:
        """Rows that break a constraint of the table are left out."""
        names, marks = ", ".join(map(_quoted, self._names[:length])), ", ".join("?" * length)
        return f"INSERT OR IGNORE INTO {_quoted(self.table)} ({names}) VALUES ({marks})"

    def is_sound_packet(self, values: list[Any]) -> bool:
        """As a reader would judge it. And its own packet must bear out its source and id."""
        try:
            record = from_row([values[at] if at < len(values) else None for at in self._record_at])
        except BadRowError:
            return False
        header = record.packet[wire.SOURCE_AT : wire.HOPS_AT]
        return not header or int.from_bytes(header, "big") == record.source << 40 | record.seq


def _shapes(connection: sqlite3.Connection) -> dict[str, _Shape]:
    query = "SELECT name, sql NOT LIKE '%WITHOUT ROWID' FROM sqlite_master"
    has_rowid = dict(connection.execute(query))
    return {
        table: _Shape(table, columns, has_rowid[table])
        for table, columns in schema.columns(connection).items()
    }


def _types(column: Column) -> tuple[type, ...]:
    types = _TYPES.get(column.type, (int, float, str, bytes))
    return types if column.is_required else (*types, type(None))


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
