"""The tables, as the steps from each format to the next. docs/database.md describes them.

A new file starts as format 1 and takes the same steps as an old one. A step adds columns and
tables and touches no row, so it takes no longer on a large file. To change the schema, add a step
and nothing else: the readers of old files and the rescue learn the tables from here.
"""

import sqlite3
from contextlib import closing
from functools import cache
from typing import Literal, NamedTuple

FORMAT = 3
APPLICATION_ID = int.from_bytes(b"ncee", "big")

Table = Literal["records", "reports"]
TABLES: tuple[Table, ...] = ("records", "reports")

# AUTOINCREMENT, since a cursor must never see an id used twice, even after all rows have expired.
_PACKET = """
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time REAL,
    source INTEGER NOT NULL,
    seq INTEGER NOT NULL,
    hops INTEGER NOT NULL,
    status TEXT NOT NULL,
    path TEXT,
    candidates TEXT,
    detail TEXT,
    seal TEXT,
    duplicate INTEGER NOT NULL,
    last_relay INTEGER,
    rssi_dbm INTEGER,
    payload BLOB NOT NULL,
    packet BLOB NOT NULL"""

_FORMAT_1 = (
    f"CREATE TABLE records ({_PACKET})",
    "CREATE INDEX records_by_time ON records (time)",
    "CREATE TABLE runs (source INTEGER, first INTEGER, last INTEGER NOT NULL, seen BLOB NOT NULL, "
    "time REAL NOT NULL, PRIMARY KEY (source, first)) WITHOUT ROWID",
    "CREATE TABLE cursors (name TEXT PRIMARY KEY, id INTEGER NOT NULL) WITHOUT ROWID",
    f"PRAGMA application_id = {APPLICATION_ID}",
)

# `layout` is always 1. It lets a rescue tell a report's row from a record's.
_REPORTS = f"reports ({_PACKET}, rsu TEXT, stored_s INTEGER, layout INTEGER NOT NULL DEFAULT 1)"
_CLOCK_STEPS = "clock_steps (after_id INTEGER NOT NULL, time REAL NOT NULL, by_s REAL NOT NULL)"

_TO_FORMAT_2 = (
    "ALTER TABLE records ADD COLUMN rsu TEXT",
    "ALTER TABLE records ADD COLUMN stored_s INTEGER",  # see retention.py
    f"CREATE TABLE {_REPORTS}",
    "CREATE INDEX reports_by_time ON reports (time)",
    f"CREATE TABLE {_CLOCK_STEPS}",
    "CREATE TABLE state (name TEXT PRIMARY KEY, value) WITHOUT ROWID",
    # Format 1 wrote its runs with every record.
    "INSERT INTO state SELECT 'runs_cover_records', coalesce(max(id), 0) FROM records",
)


_TO_FORMAT_3 = (
    "ALTER TABLE records ADD COLUMN loop TEXT",
    "ALTER TABLE reports ADD COLUMN loop TEXT",
    # The rows whose times a step shows to be wrong: those before it, since the computer booted.
    "ALTER TABLE clock_steps ADD COLUMN first_id INTEGER",
    "ALTER TABLE clock_steps ADD COLUMN first_report_id INTEGER",
    "ALTER TABLE clock_steps ADD COLUMN after_report_id INTEGER",
    "CREATE TABLE outages (since REAL, cause TEXT, rsu TEXT, until REAL, "
    "PRIMARY KEY (since, cause, rsu)) WITHOUT ROWID",
    # The id of each node's newest fresh row. An index would cost a page write for every record.
    "CREATE TABLE newest (kind TEXT, source INTEGER, id INTEGER NOT NULL, "
    "PRIMARY KEY (kind, source)) WITHOUT ROWID",
    "CREATE TABLE rescues (file TEXT PRIMARY KEY, pages INTEGER NOT NULL, "
    "records INTEGER NOT NULL, reports INTEGER NOT NULL, bad INTEGER NOT NULL) WITHOUT ROWID",
    # A collector's. In format 2 it made the first two for itself.
    "CREATE TABLE IF NOT EXISTS sightings (id INTEGER PRIMARY KEY, packet INTEGER NOT NULL, "
    "is_first INTEGER NOT NULL, digest INTEGER NOT NULL, rsu TEXT NOT NULL, "
    "rsu_time REAL NOT NULL, time REAL NOT NULL)",
    "CREATE INDEX IF NOT EXISTS sightings_by_packet ON sightings (packet, is_first, digest)",
    "CREATE TABLE IF NOT EXISTS expired_ids (block INTEGER PRIMARY KEY, seen INTEGER NOT NULL)",
    "CREATE TABLE held (id INTEGER PRIMARY KEY, topic TEXT NOT NULL, payload BLOB NOT NULL, "
    "time REAL NOT NULL)",
)

_STEPS = (_FORMAT_1, _TO_FORMAT_2, _TO_FORMAT_3)


class Column(NamedTuple):
    name: str
    type: str
    is_required: bool
    key_place: int
    """From 1 within the primary key; 0 for the other columns."""


def upgrade(connection: sqlite3.Connection, target: int = FORMAT) -> None:
    """All or nothing."""
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        for step in _STEPS[version:target]:
            for statement in step:
                connection.execute(statement)
        connection.execute(f"PRAGMA user_version = {target}")


def columns(connection: sqlite3.Connection) -> dict[str, list[Column]]:
    """Of each table in a file."""
    found: dict[str, list[Column]] = {}
    for table, name, kind, is_required, key_place in connection.execute(
        'SELECT m.name, c.name, upper(c.type), c."notnull", c.pk '
        "FROM main.sqlite_master AS m, pragma_table_info(m.name, 'main') AS c "
        "WHERE m.type = 'table' ORDER BY m.rowid, c.cid"
    ):
        found.setdefault(table, []).append(Column(name, kind, bool(is_required), key_place))
    return found


@cache
def columns_of_format(version: int) -> dict[str, list[Column]]:
    with closing(sqlite3.connect(":memory:")) as model:
        upgrade(model, version)
        return columns(model)


def view_as_current(connection: sqlite3.Connection) -> None:
    """Lets a reader query an older format as the current one. Nothing is written to the file."""
    connection.execute("PRAGMA temp_store = MEMORY")
    present = columns(connection)
    for table, wanted in columns_of_format(FORMAT).items():
        names = [column.name for column in wanted]
        if table not in present:
            connection.execute(f"CREATE TEMP TABLE {table} ({', '.join(names)})")
        elif missing := names[len(present[table]) :]:
            nulls = ", ".join(f"NULL AS {name}" for name in missing)
            connection.execute(f"CREATE TEMP VIEW {table} AS SELECT *, {nulls} FROM main.{table}")
