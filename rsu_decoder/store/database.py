"""The database as a file: opens it, checks that it is ours and whole, and words SQLite's errors."""

import errno
import glob
import os
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.words import printable
from rsu_decoder.store import schema
from rsu_decoder.store.schema import APPLICATION_ID, FORMAT

RECORDS_FILE = "records.db"
SIMULATION_FILE = "sim.db"

SMALL_PAGE = 512
"""A commit writes three whole pages or more, so their size is what a record costs the card."""

SMALL_FILE_BYTES = 2**25
"""Up to here a file is checked, or rewritten, in a moment."""

_WAL_BYTES = 2**22  # copied into the database at this size, and cut back to it after a long read
_PASSING = ("disk is full", "disk I/O error", "is locked")  # Python 3.10 gives no error codes
_DAMAGE = (
    "malformed", "not a database", "unsupported file format", "no such", "too big",
    "already exists", "duplicate column",
)  # fmt: skip
_HEADER = struct.Struct(
    ">16s2xB41xI4xI"
)  # the magic, the version for writing, the format, the owner
_MAGIC = b"SQLite format 3\0"
_MAX_FORMAT = 15  # a higher one is taken for damage, not for a later release's


class StoreUnavailableError(StoreError):
    """A full disk, or another program's lock: it may pass."""


class DamagedStoreError(StoreError):
    def __init__(self, path: Path, cause: str) -> None:
        self.cause = cause
        super().__init__(
            f"{path} is damaged ({cause}); the next start of the daemon rescues what can be read"
        )


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = StoreUnavailableError if error.errno in (errno.ENOSPC, errno.EDQUOT) else StoreError
        raise kind(f"cannot open {path}: {error.strerror}; check its owner and disk") from error
    except UnicodeDecodeError as error:  # of an error message that quotes the garbled schema
        raise DamagedStoreError(path, "its schema is garbled") from error
    except sqlite3.Error as error:
        if any(words in str(error) for words in _PASSING):
            fix = "close the program that holds it"
            fix = fix if "locked" in str(error) else "if the disk is full, free some space"
            raise StoreUnavailableError(f"cannot use {path}: {error}; {fix}") from error
        if any(words in str(error) for words in _DAMAGE):
            raise DamagedStoreError(path, printable(str(error)[:80])) from error
        if "readonly" in str(error) and _header(path)[0] > 2:
            raise DamagedStoreError(path, "its header forbids writing") from error
        is_access = "unable to open" in str(error) or "readonly" in str(error)
        fix = (
            "check the folder's owner and mode" if is_access else "move it aside to start a new one"
        )
        raise StoreError(f"cannot use {path}: {error}; {fix}") from error


def connect_to_read(path: Path, *, past_locks: bool = False) -> sqlite3.Connection:
    """Any format reads as the current one. `past_locks` misses what is only in the log file."""
    with explained(path):
        # In a read-only backup, SQLite cannot make its log files.
        is_backup = not os.access(path.parent, os.W_OK) and not wal_of(path).exists()
        with _opening(path, 5.0, "&immutable=1" * (is_backup or past_locks)) as connection:
            version = _format(connection, path)
            if not version:
                raise StoreError(f"{path} is empty; 'ncee rsu' fills it")
            if version < FORMAT:
                schema.view_as_current(connection)
            connection.execute("PRAGMA query_only = ON")
    return connection


def connect_to_write(path: Path, *, durable: bool, compact: bool) -> sqlite3.Connection:
    """A missing database is made, and an old one upgraded. Log files take its owner-only mode."""
    with explained(path):
        if not path.exists():
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
        is_small = path.stat().st_size <= SMALL_FILE_BYTES
        with _opening(path, 0.2) as connection:
            version = _format(connection, path)
            if version:
                _check_schema(connection, path, version)
            if version and is_small:
                check_whole(connection, path)
            if not durable:  # whose commits are of many rows each
                connection.execute(f"PRAGMA page_size = {SMALL_PAGE}")
                if page_size(connection) > SMALL_PAGE and (is_small or compact):
                    _compact(connection, insist=compact)
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            connection.execute(f"PRAGMA journal_size_limit = {2 * _WAL_BYTES}")
            connection.execute(f"PRAGMA wal_autocheckpoint = {_WAL_BYTES // page_size(connection)}")
            if version < FORMAT:
                schema.upgrade(connection)
    return connection


def copy_database(path: Path, copy: Path) -> int:
    """As of one moment, into one file that needs no log beside it. Gives the number of records."""
    copy.touch(0o600)
    with closing(connect_to_read(path)) as source, closing(sqlite3.connect(copy)) as target:
        with explained(copy):
            source.backup(target)
        with explained(path):  # any damage to the copy is the original's
            target.execute("PRAGMA journal_mode = DELETE")
            check_whole(target, path)
            return int(target.execute("SELECT count(*) FROM records").fetchone()[0])


def check_whole(connection: sqlite3.Connection, path: Path) -> None:
    """Reads every page."""
    (verdict,) = connection.execute("PRAGMA main.quick_check(1)").fetchone()
    if verdict != "ok":
        raise DamagedStoreError(path, printable(verdict.splitlines()[-1]))


def page_size(connection: sqlite3.Connection) -> int:
    return int(connection.execute("PRAGMA page_size").fetchone()[0])


def wal_of(path: Path) -> Path:
    return Path(f"{os.path.realpath(path)}-wal")


def rescue_marker(damaged: Path) -> Path:
    """An empty file that exists for as long as rows are still to come from `damaged`."""
    return Path(f"{damaged}.rescuing")


def unfinished_rescues(path: Path) -> list[Path]:
    """The damaged files that stood at `path` and are marked so, newest first."""
    real = Path(os.path.realpath(path))
    markers = real.parent.glob(rescue_marker(Path(f"{glob.escape(real.name)}.damaged-*")).name)
    files = [marker.with_suffix("") for marker in markers]
    return sorted(filter(Path.exists, files), key=lambda one: (len(one.name), one), reverse=True)


def refuse_by_header(path: Path) -> None:
    """Damaged or not, a newer or a foreign database is not ours to replace."""
    _, version, owner = _header(path)
    if owner or version:
        _refuse_foreign(path, owner, version)


class FileIdentity:
    """Notices that an open file was deleted, moved or replaced. SQLite itself would write on."""

    def __init__(self, path: Path) -> None:
        self._path, self._name = path, str(path)
        self._file = _identity(path)
        self._folder: int | None = None
        # Not the file: closing that would end SQLite's locks. Windows opens no folder, but it
        # moves no open file either.
        with suppress(OSError):
            self._folder = os.open(path.parent, os.O_RDONLY)

    def holds(self) -> bool:
        """A file that has moved with its whole folder is still in its place."""
        if _identity(self._name) == self._file:
            return True
        if self._folder is None or self._path.parent.exists():
            return False
        return _identity(self._path.name, self._folder) == self._file

    def close(self) -> None:
        if self._folder is not None:
            os.close(self._folder)
            self._folder = None


def _identity(path: Path | str, folder: int | None = None) -> tuple[int, int] | None:
    try:
        status = os.stat(path, dir_fd=folder)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _header(path: Path) -> tuple[int, int, int]:
    """The last three fields of _HEADER; zeros if the file has no header."""
    with suppress(OSError, struct.error), open(path, "rb") as file:
        magic, write_version, version, owner = _HEADER.unpack(file.read(_HEADER.size))
        if magic == _MAGIC:
            return write_version, version, owner
    return 0, 0, 0


def _refuse_foreign(path: Path, owner: int, version: int) -> None:
    if ((owner ^ APPLICATION_ID) & 0xFFFFFFFF).bit_count() > 2:  # fewer bits have merely flipped
        raise StoreError(f"{path} is another program's database; move it aside")
    if FORMAT < version <= _MAX_FORMAT:
        raise StoreError(f"{path} has format {version}, from a newer ncee; upgrade ncee")


@contextmanager
def _opening(path: Path, patience_s: float, options: str = "") -> Iterator[sqlite3.Connection]:
    """Stays open unless the block fails."""
    if not path.stat().st_size and wal_of(path).exists() and wal_of(path).stat().st_size:
        raise DamagedStoreError(path, "it is empty")  # SQLite would delete the log file
    uri = f"{path.absolute().as_uri()}?mode=rw{options}"  # falls back to reading, where it must
    connection = sqlite3.connect(
        uri, patience_s, isolation_level=None, uri=True, check_same_thread=False
    )
    connection.text_factory = partial(str, encoding="utf-8", errors="replace")
    try:
        yield connection
    except BaseException:
        connection.close()
        raise


def _format(connection: sqlite3.Connection, path: Path) -> int:
    """0 while the database is empty."""
    owner, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) "
        "FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables or owner == APPLICATION_ID:
        _refuse_foreign(path, owner, version)
    if not (0 < version <= FORMAT if tables else version == 0):
        raise DamagedStoreError(path, "its tables and its format disagree")
    return int(version)


def _check_schema(connection: sqlite3.Connection, path: Path, version: int) -> None:
    """The schema is stored as text, in which a flipped bit may still be valid SQL."""
    found = schema.columns(connection)
    for table, columns in schema.columns_of_format(version).items():
        if found.get(table, [])[: len(columns)] != columns:
            raise DamagedStoreError(path, f"its table {table} is not as it was made")


def _compact(connection: sqlite3.Connection, *, insist: bool) -> None:
    """Rewrites the file in small pages. That needs room, and the file to ourselves."""
    try:
        connection.execute("PRAGMA journal_mode = DELETE")
        connection.execute(f"PRAGMA page_size = {SMALL_PAGE}")
        connection.execute("VACUUM")
    except sqlite3.OperationalError as error:
        if insist:
            raise StoreError(
                f"cannot compact the database ({error}); close other programs that have it open, "
                "and free its size both beside it and in the temporary folder"
            ) from error
