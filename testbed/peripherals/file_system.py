"""An XBee 3's flash file system, with the rules that Digi's guides give.

- A file is written once, from its start. It cannot be renamed, replaced or appended to.
- One file at a time is open for writing.
- Files lie one after another, each in whole units. Deleted room returns only from the end.
- Names ignore case.

Digi does not say what a reset does to the file that is open, so `restart` damages it.
"""

import errno
import posixpath
import random
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from rsu_decoder.network.radio_setup import FILE_SYSTEM_BYTES, FILE_UNIT_BYTES, file_room

ROOT = "/flash"
_NAME = re.compile(r"[\w.-]{1,64}", re.ASCII)
_ERASED = b"\xff"


class PowerCut(BaseException):
    """The radio lost power in the middle of a change. Whoever runs it must restart it."""


class FileSystem:
    """Methods take paths that are absolute, or relative to /flash, and raise OSError.

    With a `folder`, the files are also kept there, for an interpreter to import.
    """

    def __init__(
        self, files: Mapping[str, bytes] | None = None, folder: Path | None = None, seed: int = 0
    ) -> None:
        self.files: dict[str, bytes] = {}
        """By their path under /flash. Only the methods below may change it."""
        self.changes = 0
        self.changes_until_power_cut: int | None = None
        """When 0, the next change is left half done and raises PowerCut."""
        self._folder = folder
        self._random = random.Random(seed)
        self.format()
        for path, data in (files or {}).items():  # unchecked, since a simulator does this often
            parent = path.rpartition("/")[0]
            if folder:
                (folder / parent).mkdir(parents=True, exist_ok=True)
            while parent not in self._directories:
                self._directories.add(parent)
                parent = parent.rpartition("/")[0]
            self._layout.append((path, file_room(len(data))))
            self._put(path, data)

    @property
    def free_bytes(self) -> int:
        # The directories share the first unit.
        return FILE_SYSTEM_BYTES - FILE_UNIT_BYTES - sum(room for _, room in self._layout)

    def format(self) -> None:
        self.files.clear()
        self._directories = {"", "lib"}
        self._layout: list[tuple[str | None, int]] = []  # each file, or None if deleted; its room
        self._open: str | None = None
        if self._folder:
            for entry in self._folder.glob("*"):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
            (self._folder / "lib").mkdir(parents=True)

    def is_directory(self, path: str) -> bool:
        return _absolute(path) == "/" or self._locate(path) in self._directories

    def entries(self, path: str) -> dict[str, int | None]:
        """The size of each file in a directory, and None for each directory in it."""
        if _absolute(path) == "/":
            return {ROOT[1:]: None}
        directory = self._locate(path)
        if directory not in self._directories:
            raise OSError(errno.ENOENT, "No such directory")
        sizes = dict.fromkeys(self._directories) | {n: len(d) for n, d in self.files.items()}
        return {
            posixpath.basename(name): sizes[name]
            for name in sorted(sizes)
            if name and posixpath.dirname(name) == directory
        }

    def read(self, path: str) -> bytes:
        name = self._locate(path)
        if name not in self.files:
            raise OSError(errno.ENOENT, "No such file")
        return self.files[name]

    def make_directory(self, path: str) -> None:
        name = self._locate_new(path)
        self._begin_change()
        self._directories.add(name)
        if self._folder:
            (self._folder / name).mkdir()

    def create(self, path: str) -> None:
        """Opens a new file, which `write` and `close` then act on."""
        name = self._locate_new(path)
        if self._open is not None:
            raise OSError(errno.ENFILE, "Another file is open for writing")
        if self.free_bytes < file_room(0):
            raise OSError(errno.ENOSPC, "No space left on device")
        self._open = name
        self._layout.append((name, 0))
        self._store(name, b"")
        self._begin_change()

    def write(self, data: bytes) -> None:
        if self._open is None:
            raise OSError(errno.EBADF, "No file is open for writing")
        before = self.files[self._open]
        if file_room(len(before) + len(data)) - file_room(len(before)) > self.free_bytes:
            raise OSError(errno.ENOSPC, "No space left on device")
        self._store(self._open, before + data)
        self._begin_change()

    def close(self) -> None:
        if self._open is not None:
            self._begin_change()
            self._open = None

    def remove(self, path: str) -> None:
        """A file, or an empty directory."""
        name = self._locate(path)
        if name in self._directories:
            if not name or self.entries(name):
                raise OSError(errno.EACCES, "The directory is in use")
            self._begin_change()
            self._directories.remove(name)
            if self._folder:
                (self._folder / name).rmdir()
            return
        self.read(name)
        if name == self._open:
            raise OSError(errno.EACCES, "The file is open")
        self._begin_change()
        self._delete(name)

    def restart(self) -> None:
        """The open file is lost, cut short, or cut short with erased flash after it."""
        if (name := self._open) is None:
            return
        self._open = None
        data, fate = self.files[name], self._random.randrange(3)
        if fate == 0:
            self._delete(name)
        else:
            kept = data[: self._random.randint(0, len(data))]
            self._put(name, kept if fate == 1 else kept.ljust(len(data), _ERASED))

    def _begin_change(self) -> None:
        self.changes += 1
        if self.changes_until_power_cut == 0:
            self.changes_until_power_cut = None
            self.restart()
            raise PowerCut
        if self.changes_until_power_cut:
            self.changes_until_power_cut -= 1

    def _store(self, name: str, data: bytes) -> None:
        self._layout[-1] = name, file_room(len(data))  # the open file is always the last
        self._put(name, data)

    def _put(self, name: str, data: bytes) -> None:
        self.files[name] = data
        if self._folder:
            (self._folder / name).write_bytes(data)

    def _delete(self, name: str) -> None:
        del self.files[name]
        self._layout = [(None if other == name else other, room) for other, room in self._layout]
        while self._layout and self._layout[-1][0] is None:
            self._layout.pop()
        if self._folder:
            (self._folder / name).unlink()

    def _locate(self, path: str) -> str:
        """The path under /flash, spelt as when each of its parts was made."""
        root, *parts = _absolute(path)[1:].split("/")
        if root.lower() != ROOT[1:]:
            raise OSError(errno.EACCES, "Only /flash holds files")
        known = {name.lower(): name for name in (*self._directories, *self.files)}
        found = ""
        for part in parts:
            if not _NAME.fullmatch(part):
                raise OSError(errno.EINVAL, "Invalid name")
            found = posixpath.join(found, part)
            found = known.get(found.lower(), found)
        return found

    def _locate_new(self, path: str) -> str:
        name = self._locate(path)
        if name in self.files or name in self._directories:
            raise OSError(errno.EEXIST, "It exists already")
        if posixpath.dirname(name) not in self._directories:
            raise OSError(errno.ENOENT, "No such directory")
        return name


def _absolute(path: str) -> str:
    return "/" + posixpath.normpath(posixpath.join(ROOT, path)).lstrip("/")
