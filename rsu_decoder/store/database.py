"""Opens the database, and turns SQLite's errors into ours."""

import errno
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rsu_decoder.common.errors import StoreError

RECORDS_FILE = "records.db"
SIMULATION_FILE = "sim.db"
FORMAT = 1

_APPLICATION_ID = int.from_bytes(b"ncee", "big")
_WAL_BYTES = 2**24  # what the log shrinks to, after another program's long read made it grow
_PASSING = ("disk is full", "disk I/O error", "is locked")  # Python 3.10 gives no error codes

# AUTOINCREMENT, since a cursor must never see an id used twice, even after all rows have expired.
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS records (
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
    packet BLOB NOT NULL
);
CREATE INDEX IF NOT EXISTS records_by_time ON records (time);
CREATE TABLE IF NOT EXISTS runs (
    source INTEGER, first INTEGER, last INTEGER NOT NULL, seen BLOB NOT NULL, time REAL NOT NULL,
    PRIMARY KEY (source, first)
) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS cursors (name TEXT PRIMARY KEY, id INTEGER NOT NULL) WITHOUT ROWID;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class StoreUnavailableError(StoreError):
    """A full disk, or another program's lock: it may pass."""


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = StoreUnavailableError if error.errno in (errno.ENOSPC, errno.EDQUOT) else StoreError
        raise kind(f"cannot open {path}: {error.strerror}; check its owner and disk") from error
    except sqlite3.Error as error:
        if any(words in str(error) for words in _PASSING):
            fix = "close the program that holds it"
            fix = fix if "locked" in str(error) else "if the disk is full, free some space"
            raise StoreUnavailableError(f"cannot use {path}: {error}; {fix}") from error
        is_access = "unable to open" in str(error) or "readonly" in str(error)
        fix = (
            "check the folder's owner and mode" if is_access else "move it aside to start a new one"
        )
        raise StoreError(f"cannot use {path}: {error}; {fix}") from error


def connect(path: Path, *, write: bool) -> sqlite3.Connection:
    """To write, a missing database is made. Its log files take on its owner-only mode."""
    with explained(path):
        if write and not path.exists():
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
        uri = f"{path.absolute().as_uri()}?mode=rw"  # falls back to reading, where it must
        if not write and not os.access(path.parent, os.W_OK) and not Path(f"{path}-wal").exists():
            uri += "&immutable=1"  # a read-only backup, where SQLite cannot make its log files
        connection = sqlite3.connect(uri, uri=True, check_same_thread=False)
        try:
            is_new = _check(connection, path)
            if write:
                connection.execute("PRAGMA journal_mode = WAL")
                connection.execute("PRAGMA synchronous = NORMAL")
                connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES}")
                if is_new:
                    connection.executescript(_SCHEMA)
                connection.execute("PRAGMA busy_timeout = 200")
            elif is_new:
                raise StoreError(f"{path} is empty; 'ncee rsu' fills it")
            else:
                connection.execute("PRAGMA query_only = ON")
        except BaseException:
            connection.close()
            raise
    return connection


def _check(connection: sqlite3.Connection, path: Path) -> bool:
    """Whether the database is still empty."""
    owner, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if version > FORMAT and owner == _APPLICATION_ID:
        raise StoreError(f"{path} has format {version}, from a newer ncee; upgrade ncee")
    if tables and owner != _APPLICATION_ID:
        raise StoreError(f"{path} is another program's database; move it aside")
    return not tables
