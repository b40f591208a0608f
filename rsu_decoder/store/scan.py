"""Reads millions of records a column at a time, with no Python for each row."""

import logging
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.store.database import connect_to_read, explained
from rsu_decoder.store.query import Filter, id_span

_PAGE = 20_000
_READERS = 2  # SQLite works outside Python's lock
_LONG = 400_000  # fewer are read before anyone would look for progress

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
) -> Iterator[tuple[str, ...]]:
    """For each page of rows, the values of each SQL expression joined by spaces, without NULLs.

    `last` is the user's choice of the newest. Past `most`, older ones are left out with a warning.
    """
    matches, values = wanted.sql()
    columns = ", ".join(f"coalesce(group_concat({one}, ' '), '')" for one in expressions)
    query = f"SELECT {columns} FROM records WHERE id BETWEEN ? AND ? AND {matches} AND ({where})"
    own = threading.local()

    def read(start: int, stop: int) -> tuple[str, ...]:
        if not hasattr(own, "connection"):
            own.connection = stack.enter_context(closing(connect_to_read(path)))
        return tuple(own.connection.execute(query, (start, stop, *values)).fetchone())

    with ExitStack() as stack, explained(path), ThreadPoolExecutor(_READERS) as pool:
        connection = stack.enter_context(closing(connect_to_read(path)))
        first, end = id_span(connection, "records", wanted, last)
        if first is None:
            return
        if most and end - first >= most and wanted.until is not None:
            newest = "SELECT coalesce(max(+id), 0) FROM records WHERE time < ?"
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
                following = "SELECT coalesce(min(id), ?) FROM records WHERE id > ?"
                (start,) = connection.execute(following, (end + 1, stop)).fetchone()
            done, page = ahead.popleft()
            if end - first > _LONG:
                progress("reading records", done - first, end + 1 - first)
            if any(texts := page.result()):
                yield texts


def integers(text: str) -> NDArray[np.int64]:
    return np.fromstring(text, np.int64, sep=" ")
