"""A record as a row, and what a sound row looks like.

SQLite checks its pages but not the values in them, so a flipped bit can leave any value in any
column. Every reader passes rows through `from_row`, and skips those that it refuses.
"""

import json
import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, TypeGuard, get_args

from rsu_decoder.pipeline.record import Record, Seal
from rsu_decoder.recovery.result import NodePath, Status

COLUMNS = (
    "time, source, seq, hops, status, path, candidates, detail, seal, duplicate, last_relay, "
    "rssi_dbm, payload, packet, rsu, loop"
)
FRESH = "NOT duplicate AND seal IS NOT 'bad'"

MAX_SEQ = 2**40 - 1
_TIMES = (-(10**10), 25 * 10**10)  # the years 1653 to 9892, which any clock and `datetime` stay in
_STATUSES, _SEALS = get_args(Status), get_args(Seal)
_PATH = re.compile(r"\[([1-9]\d{0,2},)+0\]", re.ASCII)
_RSU = re.compile(r"[\w.-]+")
_CACHED_PATHS = 4096

_compact = json.JSONEncoder(separators=(",", ":")).encode


class BadRowError(ValueError):
    """No daemon wrote this row as it now is."""


def to_row(record: Record) -> tuple[Any, ...]:
    """Paths are JSON with no spaces, so that SQL can look inside them."""
    return (
        record.time,
        record.source,
        record.seq,
        record.hops,
        record.status,
        _path_text(record.path) if record.path else None,
        _compact(record.candidates) if record.candidates else None,
        record.detail,
        record.seal,
        record.duplicate,
        record.last_relay,
        record.rssi_dbm,
        record.payload,
        record.packet,
        record.rsu,
        _path_text(record.loop) if record.loop else None,
    )


def from_row(row: Sequence[Any]) -> Record:
    """The values of COLUMNS. Raises BadRowError."""
    time, source, seq, hops, status, path, candidates, detail = row[:8]
    seal, duplicate, last_relay, rssi_dbm, payload, packet, rsu, loop = row[8:]
    if not (
        (time is None or is_time(time))
        and is_whole(source, 1, 255)
        and is_whole(seq, 0, MAX_SEQ)
        and is_whole(hops, 1, 255)
        and status in _STATUSES
        and (detail is None or type(detail) is str)
        and (seal is None or seal in _SEALS)
        and is_whole(duplicate, 0, 1)
        and (last_relay is None or is_whole(last_relay, 0, 255))
        and (rssi_dbm is None or is_whole(rssi_dbm, -255, 255))
        and type(payload) is type(packet) is bytes
        and (rsu is None or is_rsu_name(rsu))
    ):
        raise BadRowError
    return Record(
        time=None if time is None else float(time),
        source=source,
        seq=seq,
        hops=hops,
        status=status,
        path=None if path is None else _checked_path(path, source, hops),
        candidates=() if candidates is None else _candidates(candidates, source, hops),
        detail=detail,
        seal=seal,
        duplicate=bool(duplicate),
        last_relay=last_relay,
        rssi_dbm=rssi_dbm,
        payload=payload,
        packet=packet,
        rsu=rsu,
        loop=None if loop is None else _checked_path(loop, source, hops),
    )


SOUND_IN_SQL = {
    "time": f"(time IS NULL OR time BETWEEN {_TIMES[0]} AND {_TIMES[1]})",
    "source": "source IS source & 255 AND source > 0",
    "seq": f"seq IS seq & {MAX_SEQ} AND seq NOT NULL",
    "hops": "hops IS hops & 255 AND hops > 0",
    "status": f"(status = 'unique' OR status IN {_STATUSES})",
    "detail": "detail IS NULL OR typeof(detail) = 'text'",
    "seal": f"seal IS NULL OR seal = 'ok' OR seal IN {_SEALS}",
    "duplicate": "duplicate IN (0, 1)",
    "last_relay": "last_relay IS last_relay & 255",
    "rssi_dbm": "rssi_dbm IS NULL OR rssi_dbm BETWEEN -255 AND 255",
}
"""The same tests for the columns that SQL can judge, so that a scan needs no Python for a row."""


def read_rows(rows: Iterable[Sequence[Any]], bad_ids: set[int]) -> list[tuple[int, Record]]:
    """Of rows that hold the id and then COLUMNS. The ids of those skipped go into `bad_ids`."""
    records = []
    for row in rows:
        try:
            records.append((row[0], from_row(row[1:])))
        except BadRowError:
            bad_ids.add(row[0])
    return records


def is_whole(value: Any, low: int, high: int) -> bool:
    return type(value) is int and low <= value <= high


def is_time(value: Any) -> TypeGuard[float]:
    """Fit to be a Unix time, or a span of seconds."""
    return type(value) in (int, float) and _TIMES[0] <= value <= _TIMES[1]


def is_rsu_name(value: Any) -> bool:
    return type(value) is str and _RSU.fullmatch(value) is not None


def _checked_path(text: Any, source: int, hops: int) -> NodePath:
    path = read_path(text)
    if path[0] != source or len(path) != hops + 1:
        raise BadRowError
    return path


@lru_cache(_CACHED_PATHS)
def read_path(text: str) -> NodePath:
    """Raises BadRowError."""
    if type(text) is not str or not _PATH.fullmatch(text):
        raise BadRowError
    path = tuple(map(int, text[1:-1].split(",")))
    if max(path) > 255:
        raise BadRowError
    return path


def split_paths(text: str) -> list[str]:
    """The texts of paths that were joined by commas."""
    return text.replace("],[", "] [").split(" ")


def _candidates(text: Any, source: int, hops: int) -> tuple[NodePath, ...]:
    if type(text) is not str or text[:1] + text[-1:] != "[]":
        raise BadRowError
    return tuple(_checked_path(path, source, hops) for path in split_paths(text[1:-1]))


@lru_cache(_CACHED_PATHS)
def _path_text(path: NodePath) -> str:
    return _compact(path)
