"""A radio's file system, kept in a folder that its interpreter also reads."""

import errno
import posixpath
import re
import shutil
from pathlib import Path

CAPACITY_BYTES = 382 * 1024
_NAME = re.compile(r"[\w.-]{1,64}", re.ASCII)


class Storage:
    """Names ignore case, and only a format gives back the space of removed files."""

    def __init__(self, root: Path) -> None:
        self.flash = root / "flash"
        self._root = root
        self.flash.mkdir(parents=True)
        self.format()

    def format(self) -> None:
        shutil.rmtree(self.flash)
        (self.flash / "lib").mkdir(parents=True)
        self.used_bytes = 0
        self.directory = "/flash"

    def locate(self, path: str) -> Path:
        found = self._root
        for name in filter(None, self._absolute(path).split("/")):
            if not _NAME.fullmatch(name):
                raise OSError(errno.EINVAL, "Invalid name")
            known = {entry.name.lower(): entry for entry in found.iterdir()}
            found = known.get(name.lower(), found / name)
        return found

    def locate_writable(self, path: str) -> Path:
        found = self.locate(path)
        if self.flash not in found.parents:
            raise OSError(errno.EACCES, "Only /flash holds files")
        return found

    def change_directory(self, path: str) -> None:
        if not self.locate(path).is_dir():
            raise OSError(errno.ENOENT, "No such directory")
        self.directory = self._absolute(path)

    def append(self, file: Path, data: bytes) -> None:
        with file.open("ab") as stream:
            stream.write(data)
        self.used_bytes += len(data)

    def remove(self, path: str) -> None:
        found = self.locate_writable(path)
        if found == self.locate("."):
            raise OSError(errno.EBUSY, "It is the current directory")
        found.rmdir() if found.is_dir() else found.unlink()

    def _absolute(self, path: str) -> str:
        return posixpath.normpath(posixpath.join(self.directory, path))
