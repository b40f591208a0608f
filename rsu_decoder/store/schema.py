"""The tables of format 2. A new file starts as format 1 and takes the same upgrade as an old one.

The upgrade adds columns and tables and touches no row, so it takes no longer on a large file.
"""

import sqlite3
from typing import Literal

from rsu_decoder.store.rows import FORMAT_1_COLUMNS

FORMAT = 2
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

# `layout` is that of the payload. It also lets a rescue tell a report's row from a record's.
_REPORTS = f"reports ({_PACKET}, rsu TEXT, stored_s INTEGER, layout INTEGER NOT NULL DEFAULT 1)"
_CLOCK_STEPS = "clock_steps (after_id INTEGER NOT NULL, time REAL NOT NULL, by_s REAL NOT NULL)"

_TO_FORMAT_2 = (
    "ALTER TABLE records ADD COLUMN rsu TEXT",
    "ALTER TABLE records ADD COLUMN stored_s INTEGER",  # see running_time.py
    f"CREATE TABLE {_REPORTS}",
    "CREATE INDEX reports_by_time ON reports (time)",
    f"CREATE TABLE {_CLOCK_STEPS}",
    "CREATE TABLE state (name TEXT PRIMARY KEY, value) WITHOUT ROWID",
    # Format 1 wrote its runs with every record.
    "INSERT INTO state SELECT 'runs_cover_records', coalesce(max(id), 0) FROM records",
    f"PRAGMA user_version = {FORMAT}",
)


def upgrade(connection: sqlite3.Connection) -> None:
    """All or nothing."""
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        for step in (_FORMAT_1, _TO_FORMAT_2)[version:]:
            for statement in step:
                connection.execute(statement)


def view_as_current(connection: sqlite3.Connection) -> None:
    """Lets a reader query format 1 as format 2. Nothing is written to the file."""
    connection.executescript(
        f"""
        PRAGMA temp_store = MEMORY;
        CREATE TEMP VIEW records AS
            SELECT id, {FORMAT_1_COLUMNS}, NULL AS rsu, NULL AS stored_s FROM main.records;
        CREATE TEMP TABLE {_REPORTS};
        CREATE TEMP TABLE {_CLOCK_STEPS};
        CREATE TEMP VIEW state AS
            SELECT 'runs_cover_records' AS name, coalesce(max(id), 0) AS value FROM main.records;
        """
    )
