"""A record as a row. Paths are JSON with no spaces, so that SQL can look inside them."""

import json
from collections.abc import Sequence
from typing import Any

from rsu_decoder.pipeline.record import Record

COLUMNS = (
    "time, source, seq, hops, status, path, candidates, detail, seal, duplicate, last_relay, "
    "rssi_dbm, payload, packet"
)

_compact = json.JSONEncoder(separators=(",", ":")).encode


def to_row(record: Record) -> tuple[Any, ...]:
    return (
        record.time,
        record.source,
        record.seq,
        record.hops,
        record.status,
        _compact(record.path) if record.path else None,
        _compact(record.candidates) if record.candidates else None,
        record.detail,
        record.seal,
        record.duplicate,
        record.last_relay,
        record.rssi_dbm,
        record.payload,
        record.packet,
    )


def from_row(row: Sequence[Any]) -> Record:
    values = dict(zip(COLUMNS.split(", "), row, strict=True))
    values["path"] = tuple(json.loads(values["path"])) if values["path"] else None
    values["candidates"] = tuple(map(tuple, json.loads(values["candidates"] or "[]")))
    values["duplicate"] = bool(values["duplicate"])
    return Record(**values)
