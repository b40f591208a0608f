"""Reads millions of records a column at a time, with no Python for each row.

Damaged rows are still left out. The query that reads a page of rows also tests the columns that it
uses. Only if that fails are the page's rows checked one by one, and it is read again without them.
"""

import logging
import re
import sqlite3
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import cast

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.store.database import connect_to_read, explained
from rsu_decoder.store.query import Filter, id_span, warn_of_bad_rows
from rsu_decoder.store.rows import (
    COLUMNS,
    SOUND_IN_SQL,
    BadRowError,
    is_rsu_name,
    read_path,
    read_rows,
    split_paths,
)
from rsu_decoder.store.schema import Table

_PAGE = 20_000
_READERS = 2  # SQLite works outside Python's lock
_LONG = 400_000  # fewer are read before anyone would look for progress
_TEXTS = ("path", "loop", "rsu")  # these take few values, so Python looks at each

_log = logging.getLogger(__name__)


def scan(
    path: Path,
    wanted: Filter,
    expressions: Sequence[str],
    where: str = "1",
    progress: Progress = silent,
    *,
    last: int | None = None,
    most: int | None = None,
    table: Table = "records",
) -> Iterator[tuple[str, ...]]:
    """For each page of rows, the values of each SQL expression joined by spaces, without NULLs.

    `last` is the user's choice of the newest. Past `most`, older ones are left out with a warning.
    """
    matches, values = wanted.sql()
    columns = [f"coalesce(group_concat({one}, ' '), '')" for one in expressions]
    tests = _tests(" ".join(expressions))
    rows = f"FROM {table} WHERE id BETWEEN ? AND ? AND {matches} AND ({where})"
    own = threading.local()
    all_bad_ids: set[int] = set()

    def read(start: int, stop: int) -> tuple[str, ...]:
        if not hasattr(own, "connection"):
            own.connection = stack.enter_context(closing(connect_to_read(path)))

        def select(what: Sequence[str], more: str = "") -> sqlite3.Cursor:
            query = f"SELECT {', '.join(what)} {rows} {more}"
            return cast(sqlite3.Cursor, own.connection.execute(query, (start, stop, *values)))

        found = select([*columns, *tests]).fetchone()
        if _have_passed(*found[len(columns) :]):
            return tuple(found[: len(columns)])
        bad_ids: set[int] = set()
        read_rows(select(["id", COLUMNS]), bad_ids)
        all_bad_ids.update(bad_ids)
        return tuple(select(columns, f"AND id NOT IN ({','.join(map(str, bad_ids))})").fetchone())

    with ExitStack() as stack, explained(path), ThreadPoolExecutor(_READERS) as pool:
        connection = stack.enter_context(closing(connect_to_read(path)))
        first, end = id_span(connection, table, wanted, last)
        if first is None:
            return
        if most and end - first >= most and wanted.until is not None:
            newest = f"SELECT coalesce(max(+id), 0) FROM {table} WHERE time < ?"
            (end,) = connection.execute(newest, (wanted.until,)).fetchone()
        if most and end - first >= most:
            _log.warning("reading the last %s records; --until picks earlier ones", f"{most:,}")
            first = end + 1 - most
        start = first
        ahead: deque[tuple[int, Future[tuple[str, ...]]]] = deque()
        while ahead or start <= end:
            while start <= end and len(ahead) <= _READERS:
                stop = min(start + _PAGE - 1, end)
                ahead.append((start, pool.submit(read, start, stop)))
                following = f"SELECT coalesce(min(id), ?) FROM {table} WHERE id > ?"
                (start,) = connection.execute(following, (end + 1, stop)).fetchone()
                start = max(start, stop + 1)  # onwards, even if that id is garbled
            done, page = ahead.popleft()
            if end - first > _LONG:
                progress("reading records", done - first, end + 1 - first)
            if any(texts := page.result()):
                yield texts
    warn_of_bad_rows(path, table, len(all_bad_ids))


def integers(text: str) -> NDArray[np.int64]:
    return np.fromstring(text, np.int64, sep=" ")


def _tests(sql: str) -> list[str]:
    """For the columns that `sql` names: whether SQL finds all sound, and the texts to look at."""
    used = {"time", *re.findall(r"\w+", sql)}  # a caller may look the time up by the id
    is_sound = " AND ".join(f"({test})" for name, test in SOUND_IN_SQL.items() if name in used)
    texts = (f"group_concat(DISTINCT {name})" if name in used else "NULL" for name in _TEXTS)
    return [f"min(coalesce({is_sound}, 0))", *texts]


def _have_passed(
    is_sound: int | None, paths: str | None, loops: str | None, rsus: str | None
) -> bool:
    try:
        for text in (paths, loops):
            for path in [] if text is None else split_paths(text):
                read_path(path)
    except BadRowError:
        return False
    return is_sound != 0 and (rsus is None or all(map(is_rsu_name, rsus.split(","))))
