"""Reads records back."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rsu_decoder.pipeline.record import Record
from rsu_decoder.store.database import connect, explained
from rsu_decoder.store.rows import COLUMNS, from_row

_PAGE = 1000  # no read stays open while a pager waits, which would make the daemon's log grow


@dataclass(frozen=True)
class Filter:
    """A record must meet every condition given, and any one value of each."""

    since: float | None = None
    until: float | None = None
    sources: tuple[int, ...] = ()
    relays: tuple[int, ...] = ()
    statuses: tuple[str, ...] = ()
    seals: tuple[str, ...] = ()

    def sql(self) -> tuple[str, list[Any]]:
        # The + keeps SQLite from sorting the whole span by id again for every page.
        tests: dict[str, tuple[Any, ...]] = {
            "+time >= ?": () if self.since is None else (self.since,),
            "+time < ?": () if self.until is None else (self.until,),
            "source = ?": self.sources,
            "instr(path, ?)": tuple(f",{node}," for node in self.relays),
            "status = ?": self.statuses,
            "seal = ?": self.seals,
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


def stored_records(path: Path, wanted: Filter, last: int | None = None) -> Iterator[Record]:
    """In order of arrival, up to the moment of the call. `last` keeps only so many at the end."""
    where, values = wanted.sql()
    with closing(connect(path, write=False)) as connection, explained(path):
        first, end = connection.execute(
            "SELECT (SELECT min(id) FROM records), (SELECT max(id) FROM records)"
        ).fetchone()
        if wanted.since is not None:
            since = "SELECT min(id) FROM records INDEXED BY records_by_time WHERE time >= ?"
            (first,) = connection.execute(since, (wanted.since,)).fetchone()
        matching = f"FROM records WHERE id BETWEEN ? AND ? AND {where} ORDER BY id"
        if last:
            tail = f"SELECT min(id) FROM (SELECT id {matching} DESC LIMIT ?)"
            (first,) = connection.execute(tail, (first, end, *values, last)).fetchone()
        page = f"SELECT id, {COLUMNS} {matching} LIMIT {_PAGE}"
        while rows := connection.execute(page, (first, end, *values)).fetchall():
            yield from (from_row(row[1:]) for row in rows)
            first = rows[-1][0] + 1
