"""Reads records back."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsu_decoder.common.clock import Step
from rsu_decoder.common.errors import InputError
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report, read_report
from rsu_decoder.store.database import (
    RECORDS_FILE,
    SIMULATION_FILE,
    DamagedStoreError,
    connect_to_read,
    explained,
)
from rsu_decoder.store.rows import COLUMNS, from_row
from rsu_decoder.store.schema import Table

_PAGE = 1000  # no read stays open while a pager waits, which would make the daemon's log grow

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Filter:
    """A record must meet every condition given, and any one value of each."""

    since: float | None = None
    until: float | None = None
    sources: tuple[int, ...] = ()
    relays: tuple[int, ...] = ()
    statuses: tuple[str, ...] = ()
    seals: tuple[str, ...] = ()
    rsus: tuple[str, ...] = ()

    def sql(self) -> tuple[str, list[Any]]:
        # The + keeps SQLite from sorting the whole span by id again for every page.
        tests: dict[str, tuple[Any, ...]] = {
            "+time >= ?": () if self.since is None else (self.since,),
            "+time < ?": () if self.until is None else (self.until,),
            "source = ?": self.sources,
            "instr(path, ?)": tuple(f",{node}," for node in self.relays),
            "status = ?": self.statuses,
            "seal = ?": self.seals,
            "rsu = ? COLLATE NOCASE": self.rsus,
        }
        groups = (" OR ".join([test] * len(values)) or "1" for test, values in tests.items())
        where = " AND ".join(f"({group})" for group in groups)
        return where, [value for values in tests.values() for value in values]

    def admits_recovery(self, record: Record) -> bool:
        """The conditions on relays and status, for a record that was recovered again."""
        relays = set(record.path[1:-1] if record.path else ())
        return (not self.relays or not relays.isdisjoint(self.relays)) and (
            not self.statuses or record.status in self.statuses
        )


def choose_database(folder: Path, simulated: bool = False) -> Path:
    """The last simulation's stands in where there is no real one."""
    real, simulation = folder / RECORDS_FILE, folder / SIMULATION_FILE
    if real.exists() and not simulated:
        return real
    if not simulation.exists():
        command = "'ncee sim'" if simulated else "'ncee rsu' or 'ncee sim'"
        raise InputError(f"{simulation if simulated else real} does not exist; run {command} first")
    if not simulated:
        _log.info("there is no %s; these are the last simulation's records", real)
    return simulation


def stored_records(
    path: Path, wanted: Filter, last: int | None = None, *, table: Table = "records"
) -> Iterator[Record]:
    """In order of arrival, up to the moment of the call. `last` keeps only so many at the end."""
    where, values = wanted.sql()
    matching = f"FROM {table} WHERE id BETWEEN ? AND ? AND {where} ORDER BY id"
    with closing(connect_to_read(path)) as connection, explained(path):
        first, end = id_span(connection, table, wanted, last)
        page = f"SELECT id, {COLUMNS} {matching} LIMIT {_PAGE}"
        while rows := connection.execute(page, (first, end, *values)).fetchall():
            yield from (record for _, record in read_rows(rows, path))
            first = rows[-1][0] + 1


def stored_reports(path: Path, wanted: Filter, last: int | None = None) -> Iterator[Report]:
    """As `stored_records`; the filter is on the packets that brought them."""
    return map(read_report, stored_records(path, wanted, last, table="reports"))


def clock_steps(path: Path, wanted: Filter, last: int | None = None) -> list[Step]:
    """Those that came after the first record that `stored_records` would give."""
    with closing(connect_to_read(path)) as connection, explained(path):
        if not connection.execute("SELECT 1 FROM clock_steps").fetchone():
            return []
        first, _ = id_span(connection, "records", wanted, last)
        # With --since, the step that ends a wrong clock's records says why they are missing.
        query = "SELECT time, by_s FROM clock_steps WHERE after_id >= ? OR time >= ? ORDER BY rowid"
        return [Step(*row) for row in connection.execute(query, (first, wanted.since))]


def id_span(
    connection: sqlite3.Connection, table: Table, wanted: Filter, last: int | None
) -> tuple[int | None, int]:
    """The first and last id between which the wanted rows lie."""
    first, end = connection.execute(
        f"SELECT (SELECT min(id) FROM {table}), (SELECT coalesce(max(id), 0) FROM {table})"
    ).fetchone()
    if wanted.since is not None:
        # The + makes SQLite use the index by time, and not walk up the ids.
        since = f"SELECT min(+id) FROM {table} WHERE time >= ?"
        (first,) = connection.execute(since, (wanted.since,)).fetchone()
    if last:
        where, values = wanted.sql()
        tail = f"SELECT id FROM {table} WHERE id BETWEEN ? AND ? AND {where} ORDER BY id DESC"
        query = f"SELECT min(id) FROM ({tail} LIMIT ?)"
        (first,) = connection.execute(query, (first, end, *values, last)).fetchone()
    return first, end


def read_rows(rows: list[Any], path: Path) -> list[tuple[int, Record]]:
    try:
        return [(row[0], from_row(row[1:])) for row in rows]
    except (TypeError, ValueError) as error:
        raise DamagedStoreError(path, "a row is garbled") from error
