"""Serves the calls that testbed/guest/peripherals.py makes for a node's program."""

import errno
import math
import posixpath
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from testbed.guest.peripherals import PinConstants
from testbed.peripherals.file_system import ROOT, FileSystem
from testbed.peripherals.wiring import ADC_FULL_SCALE, PINS, Wiring

_ERRNO_BASE = 7000  # an XBee's errno values are so far above the usual
_WAKE_PIN = "D8"
_ADC_PINS = ("D0", "D1", "D2", "D3")
_IDLE_BUS = b"\xff"
_MAX_I2C_BYTES = 4096


class Peripherals:
    """One node's. `now_s` gives the seconds since the run began."""

    def __init__(self, files: FileSystem, wiring: Wiring, now_s: Callable[[], float]) -> None:
        self.files = files
        self._wiring = wiring
        self._now_s = now_s
        self._i2c = _I2cBus(wiring, now_s)
        self.restart()

    def restart(self) -> None:
        """At each reset or power cut."""
        self.files.restart()
        self._parts = {
            "file": _Files(self.files),
            "pin": _Pins(self._wiring, self._now_s),
            "i2c": self._i2c,
        }

    def call(self, name: str, *arguments: Any) -> Any:
        """Arguments and results are literals. Raises OSError and ValueError as a radio does."""
        part, _, method = name.partition(".")
        try:
            return getattr(self._parts[part], method)(*arguments)
        except OSError as error:
            raise OSError(_ERRNO_BASE + (error.errno or errno.EIO), error.strerror) from None
        except TypeError:
            raise ValueError("wrong type of argument") from None

    @property
    def can_sleep(self) -> bool:
        """With pin wake, Digi's stubs say that a radio sleeps only while DIO8 is high."""
        signal = self._wiring.pins.get(_WAKE_PIN)
        return signal is None or bool(signal.at(self._now_s()))

    def next_wake_s(self) -> float:
        """When DIO8 next falls, by `now_s`; infinity if it never does."""
        signal = self._wiring.pins.get(_WAKE_PIN)
        return signal.next_fall_s(self._now_s()) if signal else math.inf


class _Files:
    def __init__(self, files: FileSystem) -> None:
        self._files = files
        self._directory = ROOT
        self.write, self.close, self.format = files.write, files.close, files.format

    def getcwd(self) -> str:
        return self._directory

    def chdir(self, path: str) -> None:
        self.entries(path)
        self._directory = self.locate(path)

    def entries(self, path: str) -> list[tuple[str, int | None]]:
        return list(self._files.entries(self.locate(path)).items())

    def mkdir(self, path: str) -> None:
        self._files.make_directory(self.locate(path))

    def remove(self, path: str) -> None:
        self._files.remove(self.locate(path))

    def create(self, path: str) -> None:
        self._files.create(self.locate(path))

    def size(self, path: str) -> int:
        return len(self._files.read(self.locate(path)))

    def read(self, path: str, start: int, size: int) -> bytes:
        return self._files.read(self.locate(path))[start : start + size]

    def locate(self, path: str) -> str:
        return posixpath.normpath(posixpath.join(self._directory, path))


@dataclass
class _PinState:
    mode: int = PinConstants.DISABLED
    pull: int | None = PinConstants.PULL_UP
    output: int = 0


class _Pins:
    def __init__(self, wiring: Wiring, now_s: Callable[[], float]) -> None:
        self._signals = wiring.pins
        self._now_s = now_s
        self._states: dict[str, _PinState] = {}

    def find(self, name: Any) -> str:
        if not isinstance(name, str) or name not in PINS:
            raise ValueError(f"Pin({name}) doesn't exist")
        self._states.setdefault(PINS[name], _PinState())
        return PINS[name]

    def mode(self, pin: str, *mode: int) -> int | None:
        if not mode:
            return self._states[pin].mode
        if mode[0] not in PinConstants.MODES:
            raise ValueError("invalid pin mode")
        if mode[0] == PinConstants.ANALOG and pin not in _ADC_PINS:
            raise ValueError(f"Pin({pin}) doesn't have ADC capabilities")
        self._states[pin].mode = mode[0]
        return None

    def pull(self, pin: str, *pull: int | None) -> int | None:
        if not pull:
            return self._states[pin].pull
        if pull[0] not in (None, PinConstants.PULL_UP, PinConstants.PULL_DOWN):
            raise ValueError("invalid pin pull")
        self._states[pin].pull = pull[0]
        return None

    def write(self, pin: str, level: int) -> None:
        self._states[pin].output = level

    def read(self, pin: str) -> int:
        state = self._states[pin]
        if state.mode not in (PinConstants.IN, PinConstants.OUT, PinConstants.OPEN_DRAIN):
            raise OSError(errno.EPERM, "the pin is not digital")
        is_open = state.mode == PinConstants.OPEN_DRAIN and state.output
        if state.mode != PinConstants.IN and not is_open:
            return state.output
        signal = self._signals.get(pin)
        return int(bool(signal.at(self._now_s())) if signal else state.pull == PinConstants.PULL_UP)

    def sample(self, pin: str) -> int:
        signal = self._signals.get(pin)
        return min(signal.at(self._now_s()), ADC_FULL_SCALE) if signal else 0


class _I2cBus:
    """A write chooses a register by its first one or two bytes, and a read starts there.

    A register that has no script reads as what was last written to it.
    """

    def __init__(self, wiring: Wiring, now_s: Callable[[], float]) -> None:
        self._devices = wiring.i2c
        self._now_s = now_s
        self._chosen: dict[int, int] = {}
        self._written: dict[tuple[int, int], bytes] = {}

    def scan(self) -> list[int]:
        return sorted(self._devices)

    def write(self, address: int, data: bytes, register_bytes: int = 0) -> int:
        registers = self._device(address)
        if data:
            is_wide = data[0] and int.from_bytes(data[:2], "big") in registers
            size = register_bytes or (2 if is_wide else 1)
            register = self._chosen[address] = int.from_bytes(data[:size], "big")
            if data[size:]:
                self._written[address, register] = data[size:]
        return len(data)

    def read(self, address: int, size: int) -> bytes:
        registers = self._device(address)
        if not 0 <= size <= _MAX_I2C_BYTES:
            raise ValueError("invalid length")
        data, register = b"", self._chosen.get(address, 0)
        while len(data) < size:
            signal = registers.get(register)
            more = signal.at(self._now_s()) if signal else self._written.get((address, register))
            data += more or _IDLE_BUS
            register += 1
        return data[:size]

    def _device(self, address: int) -> Any:
        if address not in self._devices:
            raise OSError(errno.ENODEV, "no device answers")
        return self._devices[address]
