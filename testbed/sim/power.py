"""What sleep saves: a node's time awake, and how long a battery would last."""

import math
from dataclasses import dataclass
from typing import Literal

from rsu_decoder.common.errors import InputError
from testbed.air import EventQueue, Radio

State = Literal["off", "awake", "asleep"]


@dataclass(frozen=True, kw_only=True)
class Power:
    """Sleep and its cost. Every figure is assumed; none was measured on a radio."""

    receive_ma: float = 17.0
    send_ma: float = 40.0
    sleep_ua: float = 2.0
    battery_mah: float = 2500.0
    wake_ms: float = 10.0
    """From the end of a sleep until the program goes on, at the current of receiving."""
    ticks_count_sleep: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not 0 <= value < math.inf or (name == "receive_ma" and not value):
                raise InputError(f"{name} is {value!r}; give a positive number")

    def battery_days(self, awake_share: float, sending_share: float) -> float:
        mean_ma = (
            self.send_ma * sending_share
            + self.receive_ma * (awake_share - sending_share)
            + self.sleep_ua / 1000 * (1 - awake_share)
        )
        return self.battery_mah / mean_ma / 24


class Meter:
    """How long a node has spent in each state, and how long its radio has been sending."""

    def __init__(self, events: EventQueue, radio: Radio) -> None:
        self._events, self._radio = events, radio
        self._state: State = "off"
        self.restart()

    def restart(self) -> None:
        self._since_us, self._sent_before_us = self._events.now_us, self._radio.sending_us
        self._spent_us = {"off": 0, "awake": 0, "asleep": 0}

    def enter(self, state: State) -> None:
        self._spent_us[self._state] += self._events.now_us - self._since_us
        self._state, self._since_us = state, self._events.now_us

    def shares(self) -> tuple[float, float] | None:
        """Of its time switched on, if it had any: awake, and sending."""
        self.enter(self._state)
        on_us = self._spent_us["awake"] + self._spent_us["asleep"]
        sending_us = self._radio.sending_us - self._sent_before_us
        return (self._spent_us["awake"] / on_us, sending_us / on_us) if on_us else None
