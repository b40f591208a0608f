"""A radio's UART: the master side of a pseudo-terminal."""

import contextlib
import math
import os
import select
import sys
import threading
import time
from collections import deque
from collections.abc import Callable

from rsu_decoder.common.errors import InputError
from testbed.virtual_xbee.adapter import Adapter, Pacer, byte_s

if sys.platform == "win32":
    raise InputError("virtual radios need pseudo-terminals: use Linux, macOS or WSL")

import fcntl
import termios
import tty

_BACKLOG_BYTES = 4096  # beyond what the pty holds; past this a radio drops what it would send
_TIOCGEXCL = 0x80045440
_STEP_S = 0.02  # the most of the host's bytes that the radio is handed at once
TICK_S = 0.2  # how late a reset or a stop asked for by another thread can be


class Uart:
    """One thread reads; any may write. `on_tick` runs in the reader, and may raise to stop it.

    With no `adapter`, bytes take no time.
    """

    def __init__(
        self, on_tick: Callable[[], None], baud: int, adapter: Adapter | None = None, seed: int = 0
    ) -> None:
        self.baud = baud
        self.has_gaps = False
        self.last_byte_at = -math.inf
        self.is_listening: Callable[[], bool] = lambda: True
        """Asked as bytes come from the host. They are lost if it says no."""
        self._on_tick = on_tick
        # Our own handle on the far side keeps the pty, and its settings, between clients.
        self._master, self._slave = os.openpty()
        self.port = os.ttyname(self._slave)
        tty.setraw(self._slave)
        attributes = termios.tcgetattr(self._slave)
        attributes[4] = attributes[5] = _speed(baud) or attributes[5]
        termios.tcsetattr(self._slave, termios.TCSANOW, attributes)
        os.set_blocking(self._master, False)
        self._input = self._backlog = b""
        self._closed = False
        self._lock = threading.RLock()
        self._pacer = Pacer(adapter, seed) if adapter else None
        self._on_its_way: deque[tuple[float, bytes]] = deque()
        self._courier: threading.Thread | None = None
        self._arriving, self._arrived_at = b"", -math.inf

    def read(self, timeout_s: float = math.inf, limit: int = 4096) -> bytes:
        """Whatever comes first; nothing once the time is up."""
        deadline = time.monotonic() + timeout_s
        while not self._input:
            self._on_tick()
            self._end_exclusion()
            left_s = deadline - time.monotonic()
            if not self._arriving:
                self._wait(select.POLLIN | (select.POLLOUT if self._backlog else 0), left_s)
                self._flush()
                with contextlib.suppress(BlockingIOError):
                    self._arriving = self._across_the_wire(os.read(self._master, 4096))
                    self._arrived_at = time.monotonic()
            if self._arriving and not self.is_listening():
                self._arriving = b""
            if self._arriving:
                self._take_input()
            if left_s <= 0:
                break
        data, self._input = self._input[:limit], self._input[limit:]
        return data

    def read_exactly(self, size: int, gap_s: float) -> bytes:
        """Fewer bytes only if the line stays quiet for `gap_s`."""
        data = b""
        while len(data) < size and (more := self.read(gap_s, size - len(data))):
            data += more
        return data

    def unread(self, data: bytes) -> None:
        self._input = data + self._input

    def discard_input(self) -> None:
        self._input = self._arriving = b""
        termios.tcflush(self._master, termios.TCIFLUSH)

    def discard_output(self) -> None:
        """What the host has not read yet."""
        termios.tcflush(self._slave, termios.TCIFLUSH)

    def write(self, data: bytes) -> None:
        """Sends all of `data`, or none of it when the host has stopped reading."""
        with self._lock:
            if self._closed:
                return
            waiting = len(self._backlog) + sum(len(batch) for _, batch in self._on_its_way)
            if data and waiting < _BACKLOG_BYTES:
                data = self._across_the_wire(data)
                if self._pacer:
                    now, gaps = time.monotonic(), self.has_gaps
                    self._on_its_way += self._pacer.batches(now, data, self.baud, with_gaps=gaps)
                    if not self._courier:
                        self._courier = threading.Thread(target=self._deliver, daemon=True)
                        self._courier.start()
                else:
                    self._backlog += data
            self._flush()

    def drain(self) -> None:
        """Wait until the pty has taken everything written."""
        while self._backlog and not self._closed:
            self._wait(select.POLLOUT, TICK_S)
            self._flush()

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed = True
                os.close(self._master)
                os.close(self._slave)

    def _take_input(self) -> None:
        """The next of the host's bytes, once they have had their time on the line."""
        size = len(self._arriving)
        if self._pacer and self._has_our_rate():  # else they took the time of the host's rate
            size = min(size, math.ceil(_STEP_S / byte_s(self.baud)))
            self._arrived_at += size * byte_s(self.baud)
            time.sleep(max(0, self._arrived_at - time.monotonic()))
        self._input, self._arriving = self._arriving[:size], self._arriving[size:]
        self.last_byte_at = self._arrived_at

    def _deliver(self) -> None:
        """In a thread that lasts while bytes are on their way."""
        while True:
            with self._lock:
                while self._on_its_way and self._on_its_way[0][0] <= time.monotonic():
                    self._backlog += self._on_its_way.popleft()[1]
                self._flush()
                if self._closed or not self._on_its_way:
                    self._courier = None
                    return
                due = self._on_its_way[0][0]
            time.sleep(max(0, due - time.monotonic()))

    def _flush(self) -> None:
        with self._lock, contextlib.suppress(BlockingIOError):
            if self._backlog and not self._closed:
                self._backlog = self._backlog[os.write(self._master, self._backlog) :]

    def _wait(self, events: int, timeout_s: float) -> None:
        timeout_s = max(0, min(timeout_s, TICK_S))
        if sys.platform == "darwin":  # where poll() refuses terminals
            readers = [self._master] if events & select.POLLIN else []
            select.select(readers, [self._master] if events & select.POLLOUT else [], [], timeout_s)
        else:  # select() refuses the high descriptors of a large network
            poller = select.poll()
            poller.register(self._master, events)
            poller.poll(timeout_s * 1000)

    def _across_the_wire(self, data: bytes) -> bytes:
        """At the wrong baud rate, bytes arrive as others."""
        if not self._has_our_rate():
            return bytes(byte | 0xE0 for byte in data)
        return self._pacer.with_noise(data, self.baud) if self._pacer else data

    def _has_our_rate(self) -> bool:
        return _speed(self.baud) in (None, termios.tcgetattr(self._slave)[5])

    def _end_exclusion(self) -> None:
        """A real port forgets TIOCEXCL with its last client. Ours would keep a killed one's."""
        with contextlib.suppress(OSError):
            if sys.platform == "linux" and any(fcntl.ioctl(self._slave, _TIOCGEXCL, bytes(4))):
                fcntl.flock(self._slave, fcntl.LOCK_EX | fcntl.LOCK_NB)  # a live client holds it
                fcntl.ioctl(self._slave, termios.TIOCNXCL)
                fcntl.flock(self._slave, fcntl.LOCK_UN)


def _speed(baud: int) -> int | None:
    return getattr(termios, f"B{baud}", None)
