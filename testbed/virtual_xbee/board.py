"""The hardware under a real-time radio's MicroPython."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from rsu_decoder.network.radio_setup import AtValue
from testbed.air import RECEIVE_QUEUE
from testbed.interpreters.child import GuestInterrupt, Received
from testbed.virtual_xbee.ether import sleep_until
from testbed.virtual_xbee.parameters import BadValueError, Parameters, UnknownCommandError

_STDIN_BYTES = 4096  # typing that a script never reads is dropped past this
_CTRL_C = b"\x03"
_POLL_NAP_US = 1000
_MAX_SLEEP_US = 10**12  # eleven days; a thread cannot wait for every integer
_ENOTCONN, _EINVAL = 7107, 7022  # an XBee's errno values are 7000 above the usual


class Chip(Protocol):
    """The rest of the radio."""

    parameters: Parameters

    def transmit(self, destination: bytes, payload: bytes) -> bool: ...

    def command(self, name: str, value: AtValue | None) -> AtValue | None: ...

    def apply(self) -> None: ...

    def print(self, data: bytes) -> None: ...


class PowerOff(BaseException):
    """Unwinds the thread that runs MicroPython."""


class RealTimeBoard:
    """Lasts from one hard reset to the next.

    A program that finds no packet and asks again is kept waiting for up to `idle_nap_s`, until
    something arrives. So is one that naps for a millisecond between; it then wakes when the nap
    under way would have ended.
    """

    def __init__(self, chip: Chip, idle_nap_s: float) -> None:
        self.watchdog_due = math.inf
        self.watchdog_is_hard = False
        self.interrupted_at: float | None = None
        self._watchdog_s = math.inf
        self._chip = chip
        self._idle_nap_s = idle_nap_s
        self._started = time.perf_counter()
        self._changed = threading.Condition()
        self._packets: deque[Received] = deque()
        self._stdin = bytearray()
        self._interrupt_key = _CTRL_C
        self._is_idle = self._is_running = self._is_starting = self._is_off = False

    def deliver(self, packet: Received) -> None:
        with self._changed:
            if len(self._packets) < RECEIVE_QUEUE:
                self._packets.append(packet)
            self._stir()

    def type_in(self, data: bytes) -> None:
        with self._changed:
            if self._is_running and self._interrupt_key and self._interrupt_key in data:
                self._stdin.clear()
                self.interrupt()
                data = data.partition(self._interrupt_key)[2]
            self._stdin += data[: _STDIN_BYTES - len(self._stdin)]
            self._stir()

    def interrupt(self) -> None:
        with self._changed:
            if self._is_running and self.interrupted_at is None:
                self.interrupted_at = time.monotonic()
            self._stir()

    def set_running(self, is_running: bool) -> None:
        """While a program runs, Ctrl-C interrupts it; otherwise it is a key like any other."""
        with self._changed:
            self._is_running = self._is_starting = is_running
            self.interrupted_at = None
            self._interrupt_key = _CTRL_C
            typed_ahead = bytes(self._stdin)
            self._stdin.clear()
            self.type_in(typed_ahead)

    def next_key(self) -> int:
        with self._changed:
            self._wait(lambda: bool(self._stdin), None)
            return self._stdin.pop(0)

    def switch(self, *, off: bool) -> None:
        with self._changed:
            self._is_off = off
            self._stir()

    def now_us(self) -> int:
        return int((time.perf_counter() - self._started) * 1e6)

    def spend(self, cpu_us: int) -> None:
        """That time has really passed."""

    def receive(self) -> Received | None:
        with self._changed:
            self._wait(lambda: not self._is_idle, self._idle_nap_s)
            self._is_idle = not self._packets
            return self._packets.popleft() if self._packets else None

    def transmit(self, dest: bytes, payload: bytes, tx_options: int) -> None:
        self._check()
        self._is_idle = False
        if len(payload) > self._chip.parameters.max_payload:
            raise ValueError("payload too long")
        if not self._chip.transmit(dest, payload):
            raise OSError(_ENOTCONN, "not acknowledged")

    def atcmd(self, command: str, value: Any) -> Any:
        self._check()
        name = str(command).upper()
        if not isinstance(value, int | bytes | str | None):
            raise ValueError("invalid value")
        try:
            answer = self._chip.command(name, value)
        except (UnknownCommandError, BadValueError):
            raise OSError(_EINVAL, "invalid AT command") from None
        if value is not None:
            self._chip.apply()
        if isinstance(answer, int) and name in ("SH", "SL", "DH", "DL"):
            return answer.to_bytes(4, "big")  # too wide for a small integer
        return answer

    def sleep(self, duration_us: int) -> None:
        start = time.perf_counter()
        duration_us = min(duration_us, _MAX_SLEEP_US)
        with self._changed:
            if not (self._is_idle and 0 < duration_us <= _POLL_NAP_US):
                self._wait(lambda: False, duration_us / 1e6)
                return
            self._wait(lambda: not self._is_idle, self._idle_nap_s)
            self._is_idle = False
        nap_s = duration_us / 1e6
        sleep_until(start + math.ceil((time.perf_counter() - start) / nap_s) * nap_s)

    def urandom(self, size: int) -> bytes:
        return os.urandom(size)

    def uart_read(self) -> bytes:
        with self._changed:
            self._check()
            typed = bytes(self._stdin)
            self._stdin.clear()
            return typed

    def uart_write(self, data: bytes) -> None:
        self._check()
        self._chip.print(data)

    def set_interrupt_key(self, key: int) -> None:
        with self._changed:
            self._interrupt_key = bytes((key,)) if 0 <= key < 256 else b""
            if self._is_starting:  # the host takes long to start an interpreter; a radio does not
                self.interrupted_at = None

    def start_watchdog(self, timeout_ms: int, hard: bool) -> None:
        self._watchdog_s, self.watchdog_is_hard = timeout_ms / 1000, hard
        self.feed_watchdog()

    def feed_watchdog(self) -> None:
        self.watchdog_due = time.monotonic() + self._watchdog_s

    def _stir(self) -> None:
        self._is_idle = False
        self._changed.notify_all()

    def _wait(self, is_over: Callable[[], bool], timeout_s: float | None) -> None:
        self._changed.wait_for(
            lambda: is_over() or self._is_off or self.interrupted_at is not None, timeout_s
        )
        self._check()

    def _check(self) -> None:
        self._is_starting = False
        if self._is_off:
            raise PowerOff
        if self.interrupted_at is not None:
            self.interrupted_at = None
            raise GuestInterrupt
