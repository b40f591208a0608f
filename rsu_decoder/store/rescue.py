"""Copies what can be read of a damaged database into a new one, and keeps the old file beside it.

The damaged file stays in place until the new one is whole, so a rescue that is cut off can restart.
"""

import os
import shutil
import sqlite3
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import count as count_from
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, get_args

from node_firmware import wire
from rsu_decoder.common.words import count
from rsu_decoder.pipeline.record import Seal
from rsu_decoder.recovery.result import Status
from rsu_decoder.store.database import explained, refuse_foreign, wal_of
from rsu_decoder.store.process_lock import process_lock
from rsu_decoder.store.raw_pages import RawPages, Row
from rsu_decoder.store.rows import from_row
from rsu_decoder.store.schema import TABLES
from rsu_decoder.store.store import Store

_HEADER = struct.Struct(">16s44xI4xI")  # the magic, the format and the owner
_MAGIC = b"SQLite format 3\0"
_PAGE_SIZES = tuple(2**power for power in range(9, 17))
_SAMPLED_PAGES = 2000
_PAGES_TO_A_COMMIT = 5000
_ROOM = 1.3  # of the damaged file's size
_MAX_TIME = 2.5e11  # the year 9892

_NONE, _NUMBER = type(None), (int, float)
_PACKET = (
    _NONE, (*_NUMBER, _NONE), int, int, int, str, *[(str, _NONE)] * 4, int, *[(int, _NONE)] * 2,
    bytes, bytes,
)  # fmt: skip
_ADDED = ((str, _NONE), (int, _NONE))
_SHAPES: dict[tuple[bool, int], tuple[str, tuple[Any, ...]]] = {
    (table != "runs" and table != "named", len(types)): (table, types)
    for table, types in (
        ("records", _PACKET),
        ("records", (*_PACKET, *_ADDED)),
        ("reports", (*_PACKET, *_ADDED, int)),
        ("clock_steps", (int, _NUMBER, _NUMBER)),
        ("runs", (int, int, int, bytes, _NUMBER)),
        ("named", (str, _NUMBER)),
    )
}
_STATE = ("epoch", "running_s", "wall_at_zero")
_STATUSES, _SEALS = get_args(Status), (None, *get_args(Seal))


class Outcome(NamedTuple):
    text: str
    has_cursors: bool


def refuse_by_header(path: Path) -> None:
    """Damaged or not, a newer or a foreign database is not ours to replace."""
    with explained(path), open(path, "rb") as file:
        header = file.read(_HEADER.size)
    if len(header) == _HEADER.size:
        magic, version, owner = _HEADER.unpack(header)
        if magic == _MAGIC and any(header[24:]):
            refuse_foreign(path, owner, version)


def rescue(path: Path, beat: Callable[[], None]) -> Outcome:
    path = Path(os.path.realpath(path))
    new = path.with_name(f".{path.name}.rescue")
    busy = "another daemon is doing so"
    with explained(path), process_lock(path.with_name(".rescue-lock"), busy):
        _remove(new)
        if has_room := shutil.disk_usage(path.parent).free > _ROOM * path.stat().st_size:
            try:
                found = _copy(path, new, beat)
            except BaseException:
                _remove(new)
                raise
        kept = next(p for n in count_from(1) if not (p := Path(f"{path}.damaged-{n}")).exists())
        with suppress(FileNotFoundError):
            wal_of(path).rename(f"{kept}-wal")
        Path(f"{path}-shm").unlink(missing_ok=True)
        path.rename(kept)
        if not has_room:
            return Outcome(f"it is kept as {kept.name}, with no room to rescue its records", True)
        new.rename(path)
    what = f"{count(found['records'], 'record')} and {count(found['reports'], 'report')}"
    return Outcome(f"rescued {what}, and kept the file as {kept.name}", found["cursors"] > 0)


def _remove(path: Path) -> None:
    for suffix in ("", "-wal", "-shm"):
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def _copy(path: Path, new: Path, beat: Callable[[], None]) -> Counter[str]:
    found: Counter[str] = Counter()
    with ExitStack() as stack:
        file = stack.enter_context(open(path, "rb"))
        wal = stack.enter_context(open(wal_of(path), "rb")) if wal_of(path).exists() else None
        pages = _best_reading(file, wal)
        with closing(Store(new)) as store:
            for first in range(2, pages.count + 1, _PAGES_TO_A_COMMIT):
                beat()
                numbers = range(first, min(first + _PAGES_TO_A_COMMIT, pages.count + 1))
                with store.transaction() as connection:
                    for table, values in _our_rows(pages, numbers):
                        found[table] += _insert(connection, table, values)
            cursors = store.cursors()
            # Rows may be gone that a cursor has passed, and new ones must not take their ids.
            names = zip(TABLES, ("mqtt", "mqtt-reports"), strict=True)
            store.take_over({table: cursors.get(name, 0) for table, name in names})
    with closing(Store(new)) as store:  # again, for the running time of the rows that it now has
        store.sync({}, store.guard(0).take_changes())
    return found


def _best_reading(file: BinaryIO, wal: BinaryIO | None) -> RawPages:
    """The header may be gone, so the page size is the one at which most rows are found."""

    def rows_a_byte(size: int) -> float:
        pages = RawPages(file, wal, size)
        numbers = range(2, pages.count + 1, pages.count // _SAMPLED_PAGES + 1)
        return sum(1 for _ in _our_rows(pages, numbers)) * numbers.step

    return RawPages(file, wal, max(_PAGE_SIZES, key=rows_a_byte))


def _our_rows(pages: RawPages, numbers: range) -> Iterator[tuple[str, list[Any]]]:
    for number in numbers:
        for row in pages.rows(number):
            if ours := _recognise(row):
                yield ours
            elif row[0] is None and len(row[1]) == 2 and not isinstance(row[1][0], str):
                break  # a page of the index by time


def _recognise(row: Row) -> tuple[str, list[Any]] | None:
    rowid, values = row
    table, types = _SHAPES.get((rowid is not None, len(values)), ("", ()))
    if not table or not all(map(isinstance, values, types)):
        return None
    if table in TABLES:
        values = [rowid, *values[1:], *[None] * (len(_PACKET) + len(_ADDED) - len(values))]
        return (table, values) if _is_sound(values) else None
    if table == "clock_steps":  # of which a collector's tables have the shape, but not the floats
        is_step = isinstance(values[1], float) and 0 < values[1] < _MAX_TIME
        return (table, values) if is_step else None
    if table == "named":
        table = "state" if values[0] in _STATE else "cursors" * values[0].startswith("mqtt")
    return (table, values) if table else None


def _is_sound(values: list[Any]) -> bool:
    try:
        record = from_row(values[1:16])
    except (TypeError, ValueError):
        return False
    header = record.packet[wire.SOURCE_AT : wire.HOPS_AT]
    return (
        record.status in _STATUSES
        and record.seal in _SEALS
        and 0 < record.source < 256
        and abs(record.time or 0) < _MAX_TIME
        and (not header or int.from_bytes(header, "big") == record.source << 40 | record.seq)
    )


def _insert(connection: sqlite3.Connection, table: str, values: list[Any]) -> int:
    marks = ", ".join("?" * len(values))
    return connection.execute(f"INSERT OR IGNORE INTO {table} VALUES ({marks})", values).rowcount
