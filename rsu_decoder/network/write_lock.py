"""Lets commands that run side by side take turns at changing a network's folder."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path

from rsu_decoder.common.errors import InputError

_LOCK = ".write-lock"
_STALE_S = 10.0  # a write takes milliseconds, so by now the lock's holder has died
_RETRY_S = 0.02


@contextlib.contextmanager
def write_lock(folder: Path) -> Iterator[None]:
    """Making a directory is atomic on every platform."""
    lock = folder / _LOCK
    deadline = time.monotonic() + _STALE_S
    while time.monotonic() < deadline:
        try:
            lock.mkdir()
            break
        except FileExistsError:
            time.sleep(_RETRY_S)
        except OSError as error:
            raise InputError(
                f"cannot change {folder}: {error.strerror}; check its owner, mode and disk"
            ) from error
    try:
        yield
    finally:
        with contextlib.suppress(FileNotFoundError):
            lock.rmdir()
