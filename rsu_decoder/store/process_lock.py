"""A lock that one process at a time can hold, and that ends with it, even at kill -9."""

import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from rsu_decoder.common.errors import InputError


@contextmanager
def process_lock(path: Path, refusal: str) -> Iterator[None]:
    """SQLite's lock on an empty file, since that works on every platform."""
    with ExitStack() as stack:
        try:
            lock = stack.enter_context(closing(sqlite3.connect(path, timeout=0)))
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if "is locked" in str(error):  # a full disk is no reason not to start
                raise InputError(refusal) from None
        yield
