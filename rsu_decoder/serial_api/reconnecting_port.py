"""One radio's port for a long run: read at once, never stuck in a write, found again."""

import os
import sys
from contextlib import suppress

import serial

from rsu_decoder.common.worker import Worker
from rsu_decoder.serial_api.port import ask_low_latency, candidate_ports, open_port, stable_name

_POLL_S = 0.05  # where a read cannot be interrupted, a timer or a stop is this late
_READ_BYTES = 2**14
_LONGEST_WRITE_BITS = 2000  # every query and a beacon


class ReconnectingPort:
    """`read` and `write` raise OSError when the port is gone."""

    def __init__(self, url: str, baud: int) -> None:
        self.url = self._given = url
        self._stable_name = self._serial_number = None
        self.baud = baud
        self._open()
        if "://" not in url:
            self._stable_name = stable_name(url)
            device = os.path.realpath(url)
            ours = (port for port in candidate_ports() if port.device in (url, device))
            self._serial_number = next((port.serial_number for port in ours), None)

    def reopen(self) -> None:
        """The same adapter, under whatever name it has now."""
        self.url = self._find()
        self._open()

    def close(self) -> None:
        self._exclude_others(False)
        with suppress(OSError):
            self._port.close()

    @property
    def has_baud(self) -> bool:
        """A plain TCP bridge keeps the rate that it was set to."""
        return not self.url.lower().startswith("socket:")

    def set_baud(self, baud: int) -> None:
        """A rate that the adapter refuses leaves the line as it is."""
        self.baud = baud
        with suppress(ValueError):
            self._port.baudrate = baud

    def read(self, worker: Worker, wait_s: float) -> bytes:
        """What has come. Nothing after about `wait_s`, or sooner if `worker` is woken."""
        port = self._port
        if self._can_select:
            return port.read(_READ_BYTES) if worker.select([port], [], wait_s)[0] else b""
        worker.beat()
        return port.read(min(port.in_waiting, _READ_BYTES) or 1)

    def write(self, data: bytes) -> None:
        """What the port has no room for is lost; the radio skips a cut frame."""
        if data:
            with suppress(serial.SerialTimeoutException):
                self._port.write(data)

    def _open(self) -> None:
        is_posix_device = sys.platform != "win32" and "://" not in self.url
        self._can_select = is_posix_device or not self.has_baud
        self._port = open_port(
            self.url,
            self.baud,
            timeout=0 if self._can_select else _POLL_S,
            # Not 0, with which pyserial spins for ever on a port that takes nothing.
            write_timeout=0.02 + _LONGEST_WRITE_BITS / self.baud,
            keep_input=True,
        )
        ask_low_latency(self._port)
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
