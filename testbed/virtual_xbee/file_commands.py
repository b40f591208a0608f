"""ATFS. The replies have the shapes that Digi's guide gives and digi-xbee's client expects."""

import errno
import hashlib
from collections.abc import Callable

from testbed.virtual_xbee import ymodem
from testbed.virtual_xbee.storage import CAPACITY_BYTES, Storage
from testbed.virtual_xbee.uart import Uart


class FileCommands:
    def __init__(self, storage: Storage, uart: Uart) -> None:
        self.hides_errors = False
        """Digi promises only the shape of an error, so this gives each in other words."""
        self._storage = storage
        self._uart = uart
        self._commands: dict[str, Callable[[str], str]] = {
            "PWD": lambda _: storage.directory,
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
        self._storage.change_directory(path)
        return self._storage.directory

    def _make_directory(self, path: str) -> str:
        self._storage.locate_writable(path).mkdir()
        return "OK"

    def _list(self, path: str) -> str:
        entries = [("<DIR>", "./"), ("<DIR>", "../")] + [
            ("<DIR>", f"{entry.name}/") if entry.is_dir() else (entry.stat().st_size, entry.name)
            for entry in sorted(self._storage.locate(path).iterdir())
        ]
        return "".join(f"{size:>8} {name}\r" for size, name in entries)

    def _put(self, path: str) -> str:
        file = self._storage.locate_writable(path)
        file.write_bytes(b"")
        self._uart.write(b"Receiving file with YMODEM...\r")
        try:
            # A broken transfer leaves as much as had come.
            for block in ymodem.receive(self._uart, CAPACITY_BYTES - self._storage.used_bytes):
                self._storage.append(file, block)
        finally:
            self._uart.write(b"\r")
        return "OK"

    def _get(self, path: str) -> str:
        file = self._storage.locate(path)
        data = file.read_bytes()
        self._uart.write(b"Sending file with YMODEM...\r")
        try:
            ymodem.send(self._uart, file.name, data)
        finally:
            self._uart.write(b"\r")
        return "OK"

    def _remove(self, path: str) -> str:
        self._storage.remove(path)
        return "OK"

    def _hash(self, path: str) -> str:
        return "sha256 " + hashlib.sha256(self._storage.locate(path).read_bytes()).hexdigest()

    def _info(self, _: str) -> str:
        used = self._storage.used_bytes
        rows = {"used": used, "free": CAPACITY_BYTES - used, "bad": 0, "total": CAPACITY_BYTES}
        return "".join(f"{size:>8} {name}\r" for name, size in rows.items())

    def _format(self, word: str) -> str:
        if word.lower() != "confirm":
            raise OSError(errno.EINVAL, "Say FORMAT confirm")
        self._storage.format()
        return "Formatting...\rOK"
