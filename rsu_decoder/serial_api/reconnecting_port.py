"""One radio's port for a long run: read at once, never stuck in a write, found again."""

import os
import sys
from contextlib import suppress

import serial

from rsu_decoder.serial_api.port import candidate_ports, open_port, stable_name

_QUIET_S = 0.25  # a read's longest wait, and so the delay of a timer or a stop
_READ_BYTES = 2**14
_LONGEST_WRITE_BITS = 2000  # every query and a beacon


class ReconnectingPort:
    """`read` and `write` raise OSError when the port is gone."""

    def __init__(self, url: str, baud: int) -> None:
        self.url = self._given = url
        self._stable_name = self._serial_number = None
        self._open(baud)
        if "://" not in url:
            self._stable_name = stable_name(url)
            device = os.path.realpath(url)
            ours = (port for port in candidate_ports() if port.device in (url, device))
            self._serial_number = next((port.serial_number for port in ours), None)

    def reopen(self, baud: int) -> None:
        """The same adapter, under whatever name it has now."""
        self.url = self._find()
        self._open(baud)

    def close(self) -> None:
        self._exclude_others(False)
        with suppress(OSError):
            self._port.close()

    def read(self) -> bytes:
        """What has come; nothing when the line has been quiet for a moment."""
        port = self._port
        if not self.url.lower().startswith("socket:"):
            return port.read(min(port.in_waiting, _READ_BYTES) or 1)
        # There in_waiting is only 0 or 1, but a change of timeout costs nothing.
        port.timeout = 0
        data = port.read(_READ_BYTES)
        port.timeout = _QUIET_S
        return data or port.read(1)

    def write(self, data: bytes) -> None:
        """What the port has no room for is lost; the radio skips a cut frame."""
        with suppress(serial.SerialTimeoutException):
            self._port.write(data)

    def _open(self, baud: int) -> None:
        # Not 0, with which pyserial spins for ever on a port that takes nothing.
        write_s = 0.02 + _LONGEST_WRITE_BITS / baud
        self._port = open_port(
            self.url, baud, timeout=_QUIET_S, write_timeout=write_s, keep_input=True
        )
        self._exclude_others(True)

    def _exclude_others(self, is_on: bool) -> None:
        """pyserial's lock binds only those who ask for it. This binds all but root."""
        if sys.platform != "win32" and "://" not in self.url:
            import fcntl
            import termios

            with suppress(OSError):
                fcntl.ioctl(self._port.fileno(), termios.TIOCEXCL if is_on else termios.TIOCNXCL)

    def _find(self) -> str:
        if self._stable_name and os.path.exists(self._stable_name):
            return self._stable_name
        if self._serial_number:
            ours = [p.device for p in candidate_ports() if p.serial_number == self._serial_number]
            if len(ours) == 1:  # cheap adapters share one number
                return ours[0]
        return self._given
