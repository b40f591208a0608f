"""The hardware under a real-time radio's MicroPython."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

from testbed.air import RECEIVE_QUEUE, Frame
from testbed.interpreters.child import GuestInterrupt
from testbed.peripherals.calls import Peripherals
from testbed.peripherals.file_system import PowerCut
from testbed.virtual_xbee.parameters import Model, Parameters

SOFT_RESET, HARD_RESET, WATCHDOG_RESET, POWER_ON = range(4)  # as `machine` numbers them
_STDIN_BYTES = 4096  # typing that a script never reads is dropped past this
_CTRL_C = b"\x03"
_POLL_NAP_US = 1000
_MAX_SLEEP_US = 10**12  # eleven days; a thread cannot wait for every integer
_EALREADY = 7114  # an XBee's errno values are 7000 above the usual
_PROGRAM_SLEEP = 6  # of SM
_TIMER_WAKE, _PIN_WAKE = 0, 1
_BUSY_CHECK_S = 0.01


class Chip(Protocol):
    """The rest of the radio."""

    model: Model
    parameters: Parameters
    peripherals: Peripherals

    def transmit_for_program(self, destination: bytes, payload: bytes, options: int) -> None: ...

    def atcmd(self, command: str, value: Any) -> Any: ...

    def reset(self) -> None: ...

    def fall_asleep(self) -> bool: ...

    def wake_up(self) -> None: ...

    def seconds_to_pin_wake(self) -> float: ...

    def print(self, data: bytes) -> None: ...


class PowerOff(BaseException):
    """Unwinds the thread that runs MicroPython."""


class RealTimeBoard:
    """Lasts from one hard reset to the next.

    A program that finds no packet and asks again is kept waiting for up to `idle_nap_s`, until
    something arrives. So is one that naps for a millisecond between; it then wakes when the nap
    under way would have ended.
    """

    def __init__(self, chip: Chip, idle_nap_s: float, last_reset: int = POWER_ON) -> None:
        self.last_reset = last_reset
        self.watchdog_due = math.inf
        self.watchdog_is_hard = False
        self.interrupted_at: float | None = None
        self._watchdog_s = math.inf
        self._chip = chip
        self._idle_nap_s = idle_nap_s
        self._started = time.perf_counter()
        self._changed = threading.Condition()
        self._packets: deque[Frame] = deque()
        self._stdin = bytearray()
        self._interrupt_key = _CTRL_C
        self._is_idle = self._is_running = self._is_starting = self._is_off = False
        self._was_pin_pulsed = False
        self._wake_reason = _TIMER_WAKE

    def deliver(self, packet: Frame) -> None:
        with self._changed:
            if len(self._packets) < RECEIVE_QUEUE:
                self._packets.append(packet)
            self._stir()

    def pulse_wake_pin(self) -> None:
        with self._changed:
            self._was_pin_pulsed = True
            self._changed.notify_all()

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

    def receive(self) -> Frame | None:
        with self._changed:
            self._wait(lambda: not self._is_idle, self._idle_nap_s)
            self._is_idle = not self._packets
            return self._packets.popleft() if self._packets else None

    def transmit(self, dest: bytes, payload: bytes, tx_options: int) -> None:
        self._check()
        self._is_idle = False
        self._chip.transmit_for_program(dest, payload, tx_options)

    def atcmd(self, command: str, value: Any) -> Any:
        self._check()
        return self._chip.atcmd(command, value)

    def peripheral(self, name: str, *args: Any) -> Any:
        self._check()
        try:
            return self._chip.peripherals.call(name, *args)
        except PowerCut:
            self._chip.reset()
            raise PowerOff from None

    def sleep_now(self, timeout_ms: int | None, pin_wake: bool) -> int:
        """The milliseconds that passed. The watchdog rests meanwhile, and then starts afresh."""
        chip, start = self._chip, time.perf_counter()
        asked_s = _MAX_SLEEP_US / 1e6 if timeout_ms is None else timeout_ms / 1000
        if chip.parameters["SM"] != _PROGRAM_SLEEP:
            raise OSError(_EALREADY, "SM is not 6")
        self._was_pin_pulsed = False
        pin_s = chip.seconds_to_pin_wake() if pin_wake else math.inf
        end = start + min(asked_s, pin_s, _MAX_SLEEP_US / 1e6)

        def is_over() -> bool:
            return time.perf_counter() >= end or (pin_wake and self._was_pin_pulsed)

        self.watchdog_due = math.inf
        try:
            while not (is_over() or chip.fall_asleep()):
                with self._changed:
                    self._wait(is_over, _BUSY_CHECK_S)
            asleep_at = time.perf_counter()
            with self._changed:
                self._wait(is_over, end - asleep_at)
            if not chip.model.ticks_count_sleep:
                self._started += time.perf_counter() - asleep_at
        finally:
            chip.wake_up()
            self.feed_watchdog()
        is_by_pin = pin_wake and (self._was_pin_pulsed or pin_s < asked_s)
        self._wake_reason = _PIN_WAKE if is_by_pin else _TIMER_WAKE
        return round((time.perf_counter() - start) * 1000)

    def reset_cause(self) -> int:
        return self.last_reset

    def wake_reason(self) -> int:
        return self._wake_reason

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
        time.sleep((start - time.perf_counter()) % nap_s)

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
