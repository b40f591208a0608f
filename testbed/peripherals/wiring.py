"""What a node's pins and I2C devices read as time passes. docs/applications.md has the format."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import tomlkit
from tomlkit.exceptions import TOMLKitError

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs import schema
from rsu_decoder.inputs.text import read_text
from rsu_decoder.network.settings import MAX_NODES

SENSORS_FILE = "sensors.toml"
PINS = {f"D{n}": f"D{n}" for n in range(13)} | {"P0": "D10", "P1": "D11", "P2": "D12"}
"""Each pin's names, and the one that is used here."""
ADC_FULL_SCALE = 4095
_MAX_BYTES = 2**18
_seconds = schema.number(0, 1e9)

T = TypeVar("T")


@dataclass(frozen=True)
class Signal(Generic[T]):
    """Each value holds from its time until the next. The first also holds before its time."""

    times_s: tuple[float, ...]
    values: tuple[T, ...]
    repeat_s: float = math.inf

    def at(self, now_s: float) -> T:
        return self.values[max(0, bisect_right(self.times_s, now_s % self.repeat_s) - 1)]

    def next_fall_s(self, now_s: float) -> float:
        """When it next goes to zero; infinity if it never does."""
        start_s = now_s - now_s % self.repeat_s
        steps = list(zip(self.times_s, self.values, strict=True))
        steps += [(self.repeat_s + at_s, value) for at_s, value in [(0, self.values[0]), *steps]]
        level = self.at(now_s)
        for at_s, value in steps:
            if start_s + at_s > now_s:
                if level and not value:
                    return start_s + at_s
                level = value
        return math.inf


@dataclass(frozen=True)
class Wiring:
    pins: Mapping[str, Signal[int]] = field(default_factory=dict)
    i2c: Mapping[int, Mapping[int, Signal[bytes]]] = field(default_factory=dict)
    """By the device's address, and then by its register or command."""


def read_wiring(folder: Path) -> Callable[[int], Wiring]:
    """Each node's wiring. Nothing is wired where the network's folder has no sensors.toml."""
    path = folder / SENSORS_FILE
    if not path.exists():
        return lambda _: Wiring()
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is over {_MAX_BYTES // 1024} KiB; shorten it, and use repeat_s")
    try:
        sections = tomlkit.parse(read_text(path, limit=_MAX_BYTES)).unwrap()
        wirings = _table(sections, _section_name, parse_wiring)
    except (TOMLKitError, RecursionError) as error:
        raise InputError(f"{path}: not TOML ({error}); see docs/applications.md") from None
    except schema.SettingError as error:
        raise InputError(f"{path}: {'.'.join(error.keys)} {error}") from None
    default = wirings.get(None, Wiring())

    def of_node(node: int) -> Wiring:
        own = wirings.get(node, default)
        return Wiring({**default.pins, **own.pins}, {**default.i2c, **own.i2c})

    return of_node


def parse_wiring(section: Any) -> Wiring:
    """One section of sensors.toml."""
    given = schema.checked(
        {name.lower(): lambda value: value for name in (*PINS, "i2c")}
        | {"repeat_s": schema.number(0.001, 1e9)},
        section,
    )
    repeat_s = given.pop("repeat_s", math.inf)

    def registers(device: Any) -> dict[int, Signal[bytes]]:
        return _table(device, _hexadecimal(0, 0xFFFF), lambda v: _signal(v, _bytes, repeat_s))

    def devices(bus: Any) -> dict[int, dict[int, Signal[bytes]]]:
        return _table(bus, _hexadecimal(0x08, 0x77), registers)

    level = schema.whole(0, ADC_FULL_SCALE)
    i2c = _table({"i2c": given.pop("i2c", {})}, str, devices)["i2c"]
    return Wiring(
        _table(given, lambda k: PINS[k.upper()], lambda v: _signal(v, level, repeat_s)), i2c
    )


def _table(table: Any, check_key: schema.Check, check: schema.Check) -> dict[Any, Any]:
    if not isinstance(table, dict):
        raise ValueError('must be a table, as in i2c.0x48.0x00 = "1780"')
    checked = {}
    for key, value in table.items():
        try:
            checked_key = check_key(key)
            checked[checked_key] = check(value)
        except ValueError as error:
            raise schema.SettingError((key, *getattr(error, "keys", ())), str(error)) from None
    return checked


def _section_name(key: str) -> int | None:
    if key.lower() == "default":
        return None
    if key.isdecimal() and len(key) < 4 and 0 < int(key) < MAX_NODES:
        return int(key)
    raise ValueError("is not a section; put the lines under [default], or a node's id such as [3]")


def _signal(value: Any, check: Callable[[Any], T], repeat_s: float) -> Signal[T]:
    steps = value if isinstance(value, list) else [[0, value]]
    if not steps or any(not isinstance(step, list) or len(step) != 2 for step in steps):
        raise ValueError("must be a value, or pairs of a second and a value: [[0, 1], [20, 0]]")
    times_s = tuple(_seconds(at_s) for at_s, _ in steps)
    if sorted(set(times_s)) != list(times_s):
        raise ValueError("has times that do not rise; put them in order")
    if len(steps) > 1 and times_s[-1] >= repeat_s:
        raise ValueError(f"has a time of {times_s[-1]:g} s; raise repeat_s above it")
    return Signal(times_s, tuple(check(value) for _, value in steps), repeat_s)


def _hexadecimal(low: int, high: int) -> schema.Check:
    def check(key: str) -> int:
        try:
            if low <= (value := int(key, 0)) <= high:
                return value
        except ValueError:
            pass
        raise ValueError(f"must be a number from 0x{low:02X} to 0x{high:02X}")

    return check


def _bytes(value: Any) -> bytes:
    try:
        return bytes.fromhex(value)
    except (TypeError, ValueError):
        raise ValueError(f'must be bytes in hexadecimal, such as "1780", not {value!r}') from None
