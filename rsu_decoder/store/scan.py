"""Reads millions of records a column at a time, with no Python for each row."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.store.database import connect_to_read, explained
from rsu_decoder.store.query import Filter, id_span
from rsu_decoder.store.schema import Table

_PAGE = 100_000


def scan(
    path: Path,
    wanted: Filter,
    expressions: Sequence[str],
    where: str = "1",
    progress: Progress = silent,
    *,
    last: int | None = None,
    table: Table = "records",
) -> Iterator[tuple[str, ...]]:
    """For each page of rows, the values of each SQL expression joined by spaces, without NULLs."""
    matches, values = wanted.sql()
    columns = ", ".join(f"coalesce(group_concat({one}, ' '), '')" for one in expressions)
    page = f"SELECT {columns} FROM {table} WHERE id BETWEEN ? AND ? AND {matches} AND ({where})"
    with closing(connect_to_read(path)) as connection, explained(path):
        first, end = id_span(connection, table, wanted, last)
        start = first
        while start is not None and start <= end:
            progress(f"reading {table}", start - first, end + 1 - first)
            stop = min(start + _PAGE - 1, end)
            if any(texts := connection.execute(page, (start, stop, *values)).fetchone()):
                yield texts
            following = f"SELECT min(id) FROM {table} WHERE id > ?"
            (start,) = connection.execute(following, (stop,)).fetchone()


def integers(text: str) -> NDArray[np.int64]:
    return np.fromstring(text, np.int64, sep=" ")
