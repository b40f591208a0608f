"""Reads the ns-2 movement format, as SUMO and ns-3 write it."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import Row, read_lines, to_number

MAX_DURATION_S = 7 * 86400
_MAX_VALUE = 1e12  # a speed of 1e9 is how a jump is written
_LINE = re.compile(r"(?:\$ns_ at (\S+) )?\$node_ ?\( ?(\d{1,9}) ?\) (.*)", re.ASCII)
_ARGUMENTS = {"setdest": 3, "set x_": 1, "set y_": 1, "set z_": 1, "switch on": 0, "switch off": 0}


@dataclass
class Track:
    """Straight legs. Each has its start time, start, end and end time."""

    legs: list[tuple[float, complex, complex, float]] = field(default_factory=list)
    switches: list[tuple[float, bool]] = field(default_factory=list)

    def place(self, leg: int, time_s: float) -> complex:
        start_s, start, end, end_s = self.legs[leg]
        if max(time_s, start_s) >= end_s:
            return end
        return start + (end - start) * (max(0.0, time_s - start_s) / (end_s - start_s))

    def obey(self, time_s: float, verb: str, values: list[float]) -> None:
        here = self.place(-1, time_s) if self.legs else 0j
        if verb == "setdest":
            end = complex(*values[:2]) if values[2] else here
            travel_s = abs(end - here) / values[2] if values[2] else 0.0
            self.legs.append((time_s, here, end, time_s + travel_s))
        elif verb in ("set x_", "set y_"):
            x, y = (values[0], here.imag) if verb == "set x_" else (here.real, values[0])
            self.legs.append((time_s, complex(x, y), complex(x, y), time_s))
        elif verb != "set z_":
            self.switches.append((time_s, verb == "switch on"))


def read_movement(path: Path) -> tuple[dict[int, Track], float]:
    """Each vehicle's track by its number in the file, and the time of the last event."""
    return parse_movement(path, read_lines(path))


def parse_movement(path: Path, rows: Iterable[Row]) -> tuple[dict[int, Track], float]:
    events: list[tuple[float, int, str, list[float]]] = []
    for row in rows:
        text = " ".join(re.sub(r"[\"'“”;{}]", " ", row.cells[0]).lower().split())
        # Titles come first; $god_ lines are distances for ns-2's own use.
        if text and "$god_" not in text and (events or "$" in text):
            events.append(_event(row, text))
    if not events:
        raise InputError(f'{path} has no lines like $ns_ at 1.0 "$node_(0) setdest 10 20 5"')
    tracks: dict[int, Track] = {}
    for time_s, vehicle, verb, values in sorted(events, key=lambda event: event[0]):
        tracks.setdefault(vehicle, Track()).obey(max(time_s, 0.0), verb, values)
    for vehicle, track in tracks.items():
        if not track.legs:
            raise InputError(f"{path}: $node_({vehicle}) has no place; give it X_ and Y_")
    return tracks, max(0.0, *(event[0] for event in events))


def _event(row: Row, text: str) -> tuple[float, int, str, list[float]]:
    match = _LINE.fullmatch(text)
    verb = match and next((v for v in _ARGUMENTS if f"{match[3]} ".startswith(f"{v} ")), None)
    if not match or not verb:
        raise row.error("not an ns-2 movement line (set X_, set Y_, setdest or switch)")
    values = [_value(row, word) for word in match[3][len(verb) :].split()]
    if len(values) != _ARGUMENTS[verb]:
        raise row.error(f"{verb} takes {_ARGUMENTS[verb]} numbers, not {len(values)}")
    if verb == "setdest" and values[2] < 0:
        raise row.error("the speed is negative")
    if match[1] is None:
        return -math.inf, int(match[2]), verb, values  # a first place, wherever it is written
    time_s = _value(row, match[1])
    if not 0 <= time_s <= MAX_DURATION_S:
        raise row.error(f"the time must be from 0 to {MAX_DURATION_S} s")
    return time_s, int(match[2]), verb, values


def _value(row: Row, word: str) -> float:
    value = to_number(word)
    if value is None or abs(value) > _MAX_VALUE:
        raise row.error(f"{word[:20]!r} is not a number of at most {_MAX_VALUE:g}")
    return value
