"""A serial line with deadlines, on which a lost connection is a RadioError."""

import math
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial

from rsu_decoder.common.errors import RadioError
from rsu_decoder.serial_api.port import open_port

FACTORY_BAUD = 9600
_POLL_S = 0.02
_ADAPTER_S = 0.018
_DTR_PULSE = ((False, 0.028), (True, 0.002))  # asserted is low, and a radio sleeps only while high
_GAP_S = 0.06  # the longest pause within a line, allowed for while a program is printing
_MAX_BUFFER_BYTES = 16384  # a device that never stops talking must not fill the memory


class LineLostError(RadioError):
    """The port went away while it was in use."""


class Line:
    def __init__(self, name: str, port: serial.Serial) -> None:
        self.name = name
        self.port = port
        self.busy_until = -math.inf
        """When the last byte written will have left, by `time.monotonic`."""
        self.has_heard_anything = False
        self._skipped_at = -math.inf
        self._buffer = self._ever_heard = b""

    @property
    def baud(self) -> int:
        return self.port.baudrate

    def set_baud(self, baud: int) -> bool:
        """False when the adapter has no such rate."""
        previous = self.baud
        time.sleep(max(0, self.busy_until - time.monotonic()))
        try:
            self.port.baudrate = baud
        except Exception:
            with self._in_use():
                self.port.baudrate = previous
        return self.baud == baud

    def can_run_at(self, baud: int) -> bool:
        """A plain network bridge keeps its own rate, whatever it is told."""
        previous = self.baud
        has_it = not self.name.lower().startswith("socket:") and self.set_baud(baud)
        self.set_baud(previous)
        return has_it

    def duration_s(self, size: int) -> float:
        return size * 10 / self.baud

    def write(self, data: bytes) -> None:
        with self._in_use():
            self.port.write(data)
        self.busy_until = time.monotonic() + self.duration_s(len(data))

    def set_break(self, is_on: bool) -> None:
        with self._in_use():
            self.port.break_condition = is_on

    def pulse_dtr(self, duration_s: float) -> None:
        """Digi's boards wire DTR to DIO8, whose falling edge wakes a sleeping radio."""
        deadline = time.monotonic() + duration_s
        with suppress(LineLostError), self._in_use():  # not every port has the line
            while time.monotonic() < deadline:
                for is_asserted, held_s in _DTR_PULSE:
                    self.port.dtr = is_asserted
                    time.sleep(held_s)

    def discard(self) -> None:
        self._fill(wait=False)
        self._buffer = b""

    def read_until(self, pattern: bytes, timeout_s: float) -> bytes | None:
        """Everything up to the end of the first match; None, and nothing taken, if none comes."""
        deadline = time.monotonic() + timeout_s
        while not (match := re.search(pattern, self._buffer, re.DOTALL)):
            if time.monotonic() > deadline:
                return None
            self._fill(wait=True)
        data, self._buffer = self._buffer[: match.end()], self._buffer[match.end() :]
        return data

    def skip(self, byte: bytes) -> bool:
        """Take this byte if it follows what was last read with no pause."""
        if not self._buffer:
            # Waiting out an adapter's timer is slow, and needed only once such bytes have come.
            wait_s = _ADAPTER_S if byte in self._ever_heard else 0.001
            wait_s = _GAP_S if time.monotonic() - self._skipped_at < 4 * _GAP_S else wait_s
            deadline = time.monotonic() + self.duration_s(3) + wait_s
            while not self._buffer and time.monotonic() < deadline:
                time.sleep(0.001)
                self._fill(wait=False)
        follows = self._buffer.startswith(byte)
        self._buffer = self._buffer.removeprefix(byte)
        if follows:
            self._skipped_at = time.monotonic()
        return follows

    def _fill(self, *, wait: bool) -> None:
        with self._in_use():
            data = self.port.read(max(self.port.in_waiting, int(wait)))
        self.has_heard_anything |= bool(data)
        self._ever_heard = bytes({*self._ever_heard, *data})
        self._buffer = (self._buffer + data)[-_MAX_BUFFER_BYTES:]

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # pyserial lets each platform's own kinds through
            raise LineLostError(
                f"lost {self.name} ({error}); check the cable, and run the command again"
            ) from error


@contextmanager
def open_line(url: str) -> Iterator[Line]:
    with open_port(url, FACTORY_BAUD, timeout=_POLL_S) as port:
        yield Line(url, port)
