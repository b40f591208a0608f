"""The wall clock, which names moments and may jump, beside a steady one, which measures durations.

A Raspberry Pi has no clock of its own: it boots in the past, and jumps when it finds a time server.
"""

import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

MIN_STEP_S = 2.0
"""A smaller change of the wall clock is followed without remark."""

_JITTER_S = 0.02  # between readings of the two clocks, unless the thread lost its turn
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Step(NamedTuple):
    time: float
    """By the clock as it is after the step."""
    by_s: float


class Clock:
    """`wall` follows a step only at `look`, so the thread that looks knows which side a time is on.

    `virtual` stands in for both clocks.
    """

    def __init__(self, virtual: Callable[[], float] | None = None) -> None:
        self.stepped_s = 0.0
        """`wall` less `steady`."""
        self._virtual = virtual
        self._zero = time.time() - time.monotonic()
        self._steps: list[Step] = []

    def steady(self) -> float:
        """Starts at the wall clock's time, and never jumps."""
        return self._virtual() if self._virtual else self._zero + time.monotonic()

    def wall(self) -> float:
        return self.steady() + self.stepped_s

    def look(self) -> None:
        if self._virtual:
            return
        before, wall, after = self.wall(), time.time(), self.wall()
        if after - before < _JITTER_S < abs(by_s := wall - after):
            self.stepped_s += by_s
            if abs(by_s) >= MIN_STEP_S:
                self._steps = [*self._steps[-99:], Step(wall, by_s)]

    def take_steps(self) -> list[Step]:
        steps, self._steps = self._steps, []
        return steps

    def boot(self) -> str | None:
        """Processes with the same one share `time.monotonic`."""
        try:
            return None if self._virtual else _BOOT_ID.read_text("ascii").strip()
        except OSError:
            return None


def duration_text(seconds: float) -> str:
    units = (("years", 365.25 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60))
    for unit, size in units:
        if seconds >= 2 * size - size / 20:
            return f"{seconds / size:.1f} {unit}".replace(".0 ", " ")
    return f"{seconds:.0f} s"


def step_text(by_s: float) -> str:
    return f"the clock jumped {'forward' if by_s > 0 else 'back'} by {duration_text(abs(by_s))}"


def local_time(moment: float) -> str:
    return datetime.fromtimestamp(moment).isoformat(" ", "seconds")
