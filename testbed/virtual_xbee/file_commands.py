"""ATFS. The replies have the shapes that Digi's guide gives and digi-xbee's client expects."""

import errno
import hashlib
import posixpath
from collections.abc import Callable

from rsu_decoder.network.radio_setup import FILE_SYSTEM_BYTES, FILE_UNIT_BYTES
from testbed.peripherals.file_system import ROOT, FileSystem
from testbed.virtual_xbee import ymodem
from testbed.virtual_xbee.uart import Uart


class FileCommands:
    def __init__(self, files: FileSystem, uart: Uart) -> None:
        self.hides_errors = False
        """Digi promises only the shape of an error, so this gives each in other words."""
        self.directory = ROOT
        self._files = files
        self._uart = uart
        self._commands: dict[str, Callable[[str], str]] = {
            "PWD": lambda _: self.directory,
            "CD": self._change_directory,
            "MD": self._make_directory,
            "LS": self._list,
            "PUT": self._put,
            "GET": self._get,
            "RM": self._remove,
            "HASH": self._hash,
            "INFO": self._info,
            "FORMAT": self._format,
        }

    def run(self, line: str) -> str:
        """The reply to what follows ATFS, without its last carriage return."""
        name, _, argument = line.strip().partition(" ")
        if not name:
            return "ATFS commands: " + " ".join(self._commands)
        try:
            if name.upper() not in self._commands:
                raise OSError(errno.EINVAL, "Unknown command")
            return self._commands[name.upper()](argument.strip())
        except OSError as error:
            if self.hides_errors:
                return "E2BAD it did not work"
            return f"{errno.errorcode[error.errno or errno.EIO]} {error.strerror}"

    def _change_directory(self, path: str) -> str:
        self._files.entries(self._absolute(path))
        self.directory = self._absolute(path)
        return self.directory

    def _make_directory(self, path: str) -> str:
        self._files.make_directory(self._absolute(path))
        return "OK"

    def _list(self, path: str) -> str:
        entries = {".": None, "..": None} | self._files.entries(self._absolute(path))
        return "".join(
            f"{'<DIR>':>8} {name}/\r" if size is None else f"{size:>8} {name}\r"
            for name, size in entries.items()
        )

    def _put(self, path: str) -> str:
        self._files.create(self._absolute(path))
        self._uart.write(b"Receiving file with YMODEM...\r")
        try:
            for block in ymodem.receive(self._uart, self._files.free_bytes + FILE_UNIT_BYTES):
                self._files.write(block)
        except OSError:
            self._files.close()  # a broken transfer leaves as much as had come
            raise
        finally:
            self._uart.write(b"\r")
        self._files.close()
        return "OK"

    def _get(self, path: str) -> str:
        data = self._files.read(self._absolute(path))
        self._uart.write(b"Sending file with YMODEM...\r")
        try:
            ymodem.send(self._uart, posixpath.basename(path), data)
        finally:
            self._uart.write(b"\r")
        return "OK"

    def _remove(self, path: str) -> str:
        if self._absolute(path).lower() == self.directory.lower():
            raise OSError(errno.EBUSY, "It is the current directory")
        self._files.remove(self._absolute(path))
        return "OK"

    def _hash(self, path: str) -> str:
        return "sha256 " + hashlib.sha256(self._files.read(self._absolute(path))).hexdigest()

    def _info(self, _: str) -> str:
        free, total = self._files.free_bytes, FILE_SYSTEM_BYTES
        rows = {"used": total - free, "free": free, "bad": 0, "total": total}
        return "".join(f"{size:>8} {name}\r" for name, size in rows.items())

    def _format(self, word: str) -> str:
        if word.lower() != "confirm":
            raise OSError(errno.EINVAL, "Say FORMAT confirm")
        self._files.format()
        self.directory = ROOT
        return "Formatting...\rOK"

    def _absolute(self, path: str) -> str:
        return posixpath.normpath(posixpath.join(self.directory, path))
