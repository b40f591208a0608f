"""Reads the database from outside the daemon. Any format reads as the current one.

A damaged row is skipped, and a warning says how many were.
"""

import logging
import math
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from rsu_decoder.common.clock import Step
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report, read_report
from rsu_decoder.store.database import (
    RECORDS_FILE,
    SIMULATION_FILE,
    connect_to_read,
    explained,
    unfinished_rescues,
)
from rsu_decoder.store.rows import COLUMNS, FRESH, is_rsu_name, is_time, read_rows
from rsu_decoder.store.schema import Table

ALIVE_S = 60.0
"""A daemon notes in the database at least this often that it runs."""

Cause = Literal["stopped", "port", "offline"]

PAGE = 1000  # no read stays open while a pager waits, which would make the daemon's log grow
_SEARCHED_ROWS = 1_000_000  # for each node's newest, where no daemon has noted them yet

_log = logging.getLogger(__name__)


class Outage(NamedTuple):
    """A time in which nothing could be heard, by the wall clock."""

    since: float
    until: float = math.inf
    """Infinite while it lasts."""
    rsu: str | None = None
    """The one of a collector's RSUs that it concerns; None for all."""
    cause: Cause = "stopped"
    """No daemon ran, its radio's port was lost, or the RSU was offline."""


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
        for damaged in unfinished_rescues(real):
            _log.warning(
                "older records are still to come: the daemon is rescuing them from %s", damaged
            )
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
    bad_ids: set[int] = set()
    with reading(path) as connection:
        first, end = id_span(connection, table, wanted, last)
        page = f"SELECT id, {COLUMNS} {matching} LIMIT {PAGE}"
        while rows := connection.execute(page, (first, end, *values)).fetchall():
            yield from (record for _, record in read_rows(rows, bad_ids))
            first = max(rows[-1][0], first or 0) + 1  # onwards, even if that id is garbled
    warn_of_bad_rows(path, table, len(bad_ids))


def stored_reports(path: Path, wanted: Filter, last: int | None = None) -> Iterator[Report]:
    """As `stored_records`; the filter is on the packets that brought them."""
    return map(read_report, stored_records(path, wanted, last, table="reports"))


def count_records(path: Path, since: float, until: float, table: Table = "records") -> int:
    """From the index by time alone."""
    with reading(path) as connection:
        query = f"SELECT count(*) FROM {table} WHERE time >= ? AND time < ?"
        return int(connection.execute(query, (since, until)).fetchone()[0])


def last_heard(path: Path) -> tuple[list[Record], list[Report]]:
    """Each node's newest fresh record and report, however old, in order of arrival."""
    with reading(path) as connection:
        records, reports = newest_rows(connection, "records"), newest_rows(connection, "reports")
    return [record for _, record in records], [read_report(record) for _, record in reports]


def clock_steps(path: Path, wanted: Filter, last: int | None = None) -> list[Step]:
    """Those that came after the first record that `stored_records` would give."""
    with reading(path) as connection:
        steps = connection.execute("SELECT after_id, time, by_s FROM clock_steps").fetchall()
        if not steps:
            return []
        first, _ = id_span(connection, "records", wanted, last)
    # With --since, the step that ends a wrong clock's records says why they are missing.
    since = math.inf if wanted.since is None else wanted.since
    return [
        Step(moment, by_s)
        for after_id, moment, by_s in steps
        if type(after_id) is int and is_time(moment) and is_time(by_s)
        if after_id >= (first or math.inf) or moment >= since
    ]


def stored_outages(path: Path, since: float | None = None) -> list[Outage]:
    """Those that had not ended by `since`, oldest first; the last may be going on."""
    with reading(path) as connection:
        rows = connection.execute("SELECT since, until, rsu, cause FROM outages").fetchall()
        state = dict(connection.execute("SELECT name, value FROM state"))
    end, zero, running_s = math.inf, state.get("wall_at_zero"), state.get("running_s")
    if is_time(zero) and is_time(running_s):
        alive = zero + running_s
        if state.get("is_closed") or time.time() - alive > 3 * ALIVE_S:
            end = alive
    outages = [
        Outage(start, end if until is None else until, rsu or None, cause)
        for start, until, rsu, cause in rows
        if is_time(start) and (until is None or is_time(until)) and cause in get_args(Cause)
        if rsu == "" or is_rsu_name(rsu)
    ]
    outages += [Outage(end)] * is_time(end)
    return [one for one in outages if since is None or one.until > since]


# What the scan and the daemon's side share with the above.


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    with closing(connect_to_read(path)) as connection, explained(path):
        yield connection


def id_span(
    connection: sqlite3.Connection, table: Table, wanted: Filter, last: int | None
) -> tuple[int | None, int]:
    """The first and last id between which the wanted rows lie."""
    first, end = connection.execute(
        f"SELECT (SELECT min(id) FROM {table}), (SELECT coalesce(max(id), 0) FROM {table})"
    ).fetchone()
    if wanted.since is not None:
        # The + makes SQLite use the index by time, and not walk up the ids.
        span = f"SELECT min(+id), max(+id) FROM {table} WHERE time >= ? AND time < ?"
        until = math.inf if wanted.until is None else wanted.until
        first, newest = connection.execute(span, (wanted.since, until)).fetchone()
        end = min(end, newest or 0)
    if last:
        where, values = wanted.sql()
        tail = f"SELECT id FROM {table} WHERE id BETWEEN ? AND ? AND {where} ORDER BY id DESC"
        query = f"SELECT min(id) FROM ({tail} LIMIT ?)"
        (first,) = connection.execute(query, (first, end, *values, last)).fetchone()
    return first, end


def newest_rows(connection: sqlite3.Connection, table: Table) -> list[tuple[int, Record]]:
    """Each node's newest fresh row: of those that the table `newest` names, and the rows since."""
    rows = connection.execute(
        f"WITH noted AS (SELECT id FROM newest WHERE kind = '{table}') "
        f"SELECT id, {COLUMNS} FROM {table} WHERE id IN (SELECT id FROM noted UNION "
        f"SELECT max(id) FROM {table} WHERE {FRESH} AND id > "
        f"(SELECT max(coalesce(max(id), 0), (SELECT max(id) FROM {table}) - {_SEARCHED_ROWS}) "
        f"FROM noted WHERE id <= (SELECT max(id) FROM {table})) GROUP BY source) ORDER BY id"
    )
    by_source = {record.source: (row_id, record) for row_id, record in read_rows(rows, set())}
    return sorted(by_source.values(), key=lambda row: row[0])


def warn_of_bad_rows(path: Path, table: Table, number: int) -> None:
    if number:
        _log.warning("skipped %s in %s", count(number, f"damaged {table[:-1]}"), path)
