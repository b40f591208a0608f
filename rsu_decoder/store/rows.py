"""A record as a row. Paths are JSON with no spaces, so that SQL can look inside them."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from rsu_decoder.pipeline.record import Record
from rsu_decoder.recovery.result import NodePath

FORMAT_1_COLUMNS = (
    "time, source, seq, hops, status, path, candidates, detail, seal, duplicate, last_relay, "
    "rssi_dbm, payload, packet"
)
COLUMNS = f"{FORMAT_1_COLUMNS}, rsu"
FRESH = "NOT duplicate AND seal IS NOT 'bad'"

_NAMES = COLUMNS.split(", ")
_CACHED_PATHS = 4096

_compact = json.JSONEncoder(separators=(",", ":")).encode


def to_row(record: Record) -> tuple[Any, ...]:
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
    )


def from_row(row: Sequence[Any]) -> Record:
    values = dict(zip(_NAMES, row, strict=True))
    values["path"] = read_path(values["path"]) if values["path"] else None
    candidates = values["candidates"]
    values["candidates"] = tuple(map(tuple, json.loads(candidates))) if candidates else ()
    values["duplicate"] = bool(values["duplicate"])
    return Record(**values)


@lru_cache(_CACHED_PATHS)
def read_path(text: str) -> NodePath:
    return tuple(json.loads(text))


@lru_cache(_CACHED_PATHS)
def _path_text(path: NodePath) -> str:
    return _compact(path)
