"""A radio's UART: the master side of a pseudo-terminal."""

import contextlib
import math
import os
import select
import sys
import threading
import time
from collections.abc import Callable

from rsu_decoder.common.errors import InputError

if sys.platform == "win32":
    raise InputError("virtual radios need pseudo-terminals: use Linux, macOS or WSL")

import termios
import tty

_BACKLOG_BYTES = 4096  # beyond what the pty holds; past this a radio drops what it would send
_TICK_S = 0.2  # how late a reset or a stop asked for by another thread can be


class Uart:
    """One thread reads; any may write. `on_tick` runs in the reader, and may raise to stop it."""

    def __init__(self, on_tick: Callable[[], None], baud: int) -> None:
        self.baud = baud
        self.last_byte_at = -math.inf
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
        self._lock = threading.Lock()

    def read(self, timeout_s: float = math.inf, limit: int = 4096) -> bytes:
        """Whatever comes first; nothing once the time is up."""
        deadline = time.monotonic() + timeout_s
        while not self._input:
            self._on_tick()
            left_s = deadline - time.monotonic()
            self._wait(select.POLLIN | (select.POLLOUT if self._backlog else 0), left_s)
            self.write(b"")
            with contextlib.suppress(BlockingIOError):
                self._input = self._across_the_wire(os.read(self._master, 4096))
                self.last_byte_at = time.monotonic()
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
        self._input = b""
        termios.tcflush(self._master, termios.TCIFLUSH)

    def discard_output(self) -> None:
        """What the host has not read yet."""
        termios.tcflush(self._slave, termios.TCIFLUSH)

    def write(self, data: bytes) -> None:
        """Sends all of `data`, or none of it when the host has stopped reading."""
        with self._lock:
            if self._closed:
                return
            if data and len(self._backlog) < _BACKLOG_BYTES:
                self._backlog += self._across_the_wire(data)
            if self._backlog:
                with contextlib.suppress(BlockingIOError):
                    self._backlog = self._backlog[os.write(self._master, self._backlog) :]

    def drain(self) -> None:
        """Wait until the pty has taken everything written."""
        while self._backlog and not self._closed:
            self._wait(select.POLLOUT, _TICK_S)
            self.write(b"")

    def close(self) -> None:
        with self._lock:
            if not self._closed:
                self._closed = True
                os.close(self._master)
                os.close(self._slave)

    def _wait(self, events: int, timeout_s: float) -> None:
        timeout_s = max(0, min(timeout_s, _TICK_S))
        if sys.platform == "darwin":  # where poll() refuses terminals
            readers = [self._master] if events & select.POLLIN else []
            select.select(readers, [self._master] if events & select.POLLOUT else [], [], timeout_s)
        else:  # select() refuses the high descriptors of a large network
            poller = select.poll()
            poller.register(self._master, events)
            poller.poll(timeout_s * 1000)

    def _across_the_wire(self, data: bytes) -> bytes:
        """At the wrong baud rate, bytes arrive as others."""
        if _speed(self.baud) in (None, termios.tcgetattr(self._slave)[5]):
            return data
        return bytes(byte | 0xE0 for byte in data)


def _speed(baud: int) -> int | None:
    return getattr(termios, f"B{baud}", None)
