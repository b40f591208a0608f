"""Files and crashes: a write that is whole or not at all, and a lock that ends by itself."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from rsu_decoder.common.errors import InputError


def replace_file(path: Path, data: bytes, *, private: bool = False) -> None:
    """A link stays a link, and a file keeps its owner."""
    if path.exists() and not path.is_file():
        path.write_bytes(data)  # a pipe or a device is written to, never replaced
        return
    path = Path(os.path.realpath(path))
    old = path.stat() if path.exists() else None
    try:
        handle, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")  # owner-only
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if not private:
            os.chmod(name, old.st_mode if old else 0o644)
        if old and hasattr(os, "chown"):
            # Else a change under sudo would lock the daemon's user out of its own secrets.
            with contextlib.suppress(OSError):
                os.chown(name, old.st_uid, old.st_gid)
        os.replace(name, path)
    except BaseException:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name)
        raise


@contextlib.contextmanager
def process_lock(path: Path, refusal: str) -> Iterator[None]:
    """Held by one process at a time, until the block or the process ends, even by kill -9.

    It is SQLite's lock on an empty file, since that works on every platform.
    """
    import sqlite3

    with contextlib.ExitStack() as stack:
        try:
            lock = stack.enter_context(contextlib.closing(sqlite3.connect(path, timeout=0)))
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if "is locked" in str(error):  # a full disk is no reason not to start
                raise InputError(refusal) from None
        yield
