"""Notices that an open file was deleted, moved or replaced. SQLite itself would write on."""

import os
from contextlib import suppress
from pathlib import Path


class FileIdentity:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = _identity(path)
        self._folder: int | None = None
        # Not the file: closing that would end SQLite's locks. Windows opens no folder, but it
        # moves no open file either.
        with suppress(OSError):
            self._folder = os.open(path.parent, os.O_RDONLY)

    def holds(self) -> bool:
        """A file that has moved with its whole folder is still in its place."""
        if _identity(self._path) == self._file:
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
