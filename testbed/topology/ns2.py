"""Reads the ns-2 movement format, as SUMO, setdest, BonnMotion and ns-3 write it."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import FileRow, to_number
from testbed.topology.track import MAX_DURATION_S, MAX_EVENTS, MAX_IDLE_START_S, Track

_MAX_VALUE = 1e12  # a speed of 1e9 is how a jump is written
_LINE = re.compile(r"(?:\$ns_? at (\S+) )?\$node_ ?\( ?(\d{1,9}) ?\) (.*)", re.ASCII)
_ARGUMENTS = {"setdest": 3, "set x_": 1, "set y_": 1, "set z_": 1, "switch on": 0, "switch off": 0}
_NOISE = str.maketrans(dict.fromkeys("\"'“”;{}", " "))
_SAME_PLACE_M = 0.011


class _Event(NamedTuple):
    time_s: float
    verb: str
    values: list[float]


class Trace(NamedTuple):
    tracks: dict[str, Track]
    """By the file's names, in the order of their ids to be."""
    spans: dict[str, tuple[float, float]]
    """The first and last event of each that has any."""
    is_sumos: bool
    start_s: float
    """The time in the file that became 0."""


def parse_movement(path: Path, rows: Iterable[FileRow]) -> Trace:
    events: dict[int, list[_Event]] = defaultdict(list)
    has_god = False
    for count, row in enumerate(rows):
        text = " ".join(row.cells[0].partition("#")[0].translate(_NOISE).lower().split())
        has_god |= "$god_" in text
        # Titles come first; $god_ lines are distances for ns-2's own use.
        if text and "$god_" not in text and (events or "$" in text):
            vehicle, event = _event(row, text)
            events[vehicle].append(event)
        if count == MAX_EVENTS:
            raise row.error(f"over {MAX_EVENTS:,} lines; cut the trace, or sample it less often")
    if not events:
        raise InputError(f'{path} has no lines like $ns_ at 1.0 "$node_(0) setdest 10 20 5"')

    ordered = {str(n): sorted(events[n], key=lambda event: event.time_s) for n in sorted(events)}
    is_sumos = (
        not has_god
        and all(map(_starts_as_in_sumo, ordered.values()))
        and any(sum(event.time_s >= 0 for event in own) > 1 for own in ordered.values())
    )
    start_s = _late_start(ordered.values(), is_sumos)
    for own in ordered.values():
        own[:] = [event._replace(time_s=event.time_s - start_s) for event in own]
    times = {name: [e.time_s for e in own if e.time_s >= 0] for name, own in ordered.items()}
    tracks = {name: (_sampled if is_sumos else _driven)(own) for name, own in ordered.items()}
    for name, track in tracks.items():
        if not track.legs:
            raise InputError(f"{path}: $node_({name}) has no place; give it X_ and Y_")
    spans = {name: (own[0], own[-1]) for name, own in times.items() if own}
    return Trace(tracks, spans, is_sumos, start_s)


def _late_start(vehicles: Collection[list[_Event]], is_sumos: bool) -> float:
    """The time of the first event, if it is late and no vehicle exists before it. Else 0."""
    switches = ([event.verb for event in own if "switch" in event.verb] for own in vehicles)
    if not (is_sumos or all(verbs[:1] == ["switch on"] for verbs in switches)):
        return 0.0
    first_s = min((e.time_s for own in vehicles for e in own if e.time_s >= 0), default=0.0)
    return first_s if first_s > MAX_IDLE_START_S else 0.0


def _starts_as_in_sumo(events: list[_Event]) -> bool:
    """SUMO writes samples of a position, so its first move leads to where the vehicle is."""
    fixed = [event for event in events if event.time_s < 0]
    timed, placed = events[len(fixed) :], _driven(fixed)
    if not (timed and placed.legs) or any(event.verb != "setdest" for event in timed):
        return False
    return abs(complex(*timed[0].values[:2]) - placed.place(-1, 0)) < _SAME_PLACE_M


def _sampled(events: list[_Event]) -> Track:
    track = Track()
    for time_s, _, values in events:
        if time_s >= 0:
            track.pass_through(time_s, complex(*values[:2]))
    return track


def _driven(events: list[_Event]) -> Track:
    track = Track()
    for time_s, verb, values in events:
        time_s = max(time_s, 0.0)
        here = track.place(-1, time_s) if track.legs else 0j
        if verb == "setdest":
            end = complex(*values[:2]) if values[2] else here
            travel_s = abs(end - here) / values[2] if values[2] else 0.0
            track.legs.append((time_s, here, end, time_s + travel_s))
        elif verb in ("set x_", "set y_"):
            x, y = (values[0], here.imag) if verb == "set x_" else (here.real, values[0])
            track.legs.append((time_s, complex(x, y), complex(x, y), time_s))
        elif verb != "set z_":
            track.switches.append((time_s, verb == "switch on"))
    return track


def _event(row: FileRow, text: str) -> tuple[int, _Event]:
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
        return int(match[2]), _Event(-math.inf, verb, values)  # a first place, wherever it stands
    time_s = _value(row, match[1])
    if not 0 <= time_s <= MAX_DURATION_S:
        raise row.error(f"the time must be from 0 to {MAX_DURATION_S} s")
    return int(match[2]), _Event(time_s, verb, values)


def _value(row: FileRow, word: str) -> float:
    value = to_number(word)
    if value is None or abs(value) > _MAX_VALUE:
        raise row.error(f"{word[:20]!r} is not a number of at most {_MAX_VALUE:g}")
    return value
