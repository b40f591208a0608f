"""Reads SUMO's floating-car data as a stream, and only as far as a run can use it."""

import logging
from contextlib import suppress
from xml.parsers import expat

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import FileRow, to_number
from rsu_decoder.inputs.text import TextFile
from rsu_decoder.network.settings import MAX_NODES
from testbed.topology.ns2 import Trace
from testbed.topology.track import MAX_DURATION_S, MAX_EVENTS, MAX_IDLE_START_S, Track

_MAX_METRES = 1e12
_MAX_DEPTH = 20
_MAX_TAG_CHARS = 2**22
_DEGREES = 1000  # times less ground than the speeds cover, and the places are not in metres

_MOVERS = ("vehicle", "person", "container")

_log = logging.getLogger(__name__)


class _EnoughError(Exception):
    pass


def read_fcd(file: TextFile, until_s: float | None) -> Trace:
    """It stops after `until_s`, or at the first vehicle that no network has room for."""
    return _Reader(file, until_s).read()


class _Reader:
    def __init__(self, file: TextFile, until_s: float | None) -> None:
        self._file, self._until_s = file, until_s
        self._parser = parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.EntityDeclHandler = self._refuse_entity
        self._tracks: dict[str, Track] = {}
        self._time_s: float | None = None
        """Of the current timestep, counted from `_start_s` on the file's clock."""
        self._start_s = 0.0
        self._not_vehicles: set[str] = set()
        self._samples = self._depth = self._unparsed = 0
        self._moved = self._driven = 0.0

    def read(self) -> Trace:
        try:
            with suppress(_EnoughError):
                for count, piece in enumerate(self._file.pieces):
                    self._unparsed += len(piece)
                    self._parser.Parse((piece if count else piece.lstrip()).encode())
                    if self._unparsed > _MAX_TAG_CHARS:
                        raise self._error("a tag or a comment is over 4 MiB long")
                self._parser.Parse(b"", True)
        except expat.ExpatError as error:
            raise self._error(f"broken XML ({expat.ErrorString(error.code)})") from None
        if not self._tracks:
            raise InputError(f"{self._file.path} has no vehicle; give SUMO's --fcd-output")
        if 0 < _DEGREES * self._moved < self._driven:
            raise InputError(
                f"{self._file.path} has places in degrees; run sumo without --fcd-output.geo"
            )
        if self._not_vehicles:
            _log.info(
                "each person and container is a node too: %d of the %d",
                *(len(self._not_vehicles), len(self._tracks)),
            )
        spans = {name: (one.legs[0][0], one.legs[-1][3]) for name, one in self._tracks.items()}
        return Trace(self._tracks, spans, is_sumos=True, start_s=self._start_s)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth, self._unparsed = self._depth + 1, 0
        if self._depth > _MAX_DEPTH:
            raise self._error("nested too deeply for floating-car data")
        if tag == "timestep":
            self._step(attributes.get("time", ""))
        elif tag in _MOVERS and self._time_s is not None:
            if not self._tracks and self._time_s > MAX_IDLE_START_S:
                self._start_s, self._time_s = self._start_s + self._time_s, 0.0
            self._sample(self._time_s, tag, attributes)

    def _end(self, tag: str) -> None:
        self._depth -= 1

    def _step(self, text: str) -> None:
        if self._tracks and self._until_s is not None and (self._time_s or 0) >= self._until_s:
            raise _EnoughError
        parts = [to_number(part) for part in reversed(text.strip().split(":"))]  # [d:]h:m:s too
        time_s = sum(
            (part or 0) * unit for part, unit in zip(parts, (1, 60, 3600, 86400), strict=False)
        )
        if self._time_s is None:
            self._start_s = time_s
        time_s = round(time_s - self._start_s, 6)
        if None in parts or not (self._time_s or 0) <= time_s <= MAX_DURATION_S:
            raise self._error(
                f"times must rise, over at most {MAX_DURATION_S} s, and {text[:20]!r} does not"
            )
        self._time_s = time_s

    def _sample(self, time_s: float, tag: str, attributes: dict[str, str]) -> None:
        x, y, speed = (to_number(attributes.get(key, "").strip()) for key in ("x", "y", "speed"))
        if x is None or y is None or max(abs(x), abs(y)) > _MAX_METRES or "id" not in attributes:
            raise self._error(f"a {tag} needs an id, and numbers for x and y")
        name = attributes["id"]
        if tag != "vehicle":  # each kind has ids of its own
            self._not_vehicles.add(name := f"{tag} {name}")
        track = self._tracks.setdefault(name, Track())
        track.pass_through(time_s, complex(x, y))
        start_s, start, end, _ = track.legs[-1]
        self._moved += abs(end - start)
        self._driven += (speed or 0) * (time_s - start_s)
        self._samples += 1
        if self._samples > MAX_EVENTS:
            raise self._error(f"over {MAX_EVENTS:,} positions; lower --duration")
        if len(self._tracks) == MAX_NODES:
            raise _EnoughError

    def _refuse_entity(self, *_: object) -> None:
        raise self._error("XML entities are refused; remove the DOCTYPE")

    def _error(self, problem: str) -> InputError:
        return FileRow(self._file.path, self._parser.CurrentLineNumber, []).error(problem)
