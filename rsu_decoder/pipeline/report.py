"""What a node says of itself. The host's half of node_firmware/report.py."""

import struct
from dataclasses import dataclass
from typing import Any

from node_firmware.report import COUNTERS, HEAD
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record

COUNTER_WRAP = 2**16
"""Every counter but `sent` starts again from 0 here, and all do when the node restarts."""

_FORMAT = struct.Struct(HEAD + "H" * len(COUNTERS))
_CODES = ("4s", *HEAD.removeprefix(">4s"), *"H" * len(COUNTERS))
_ENDS = [struct.calcsize(">" + "".join(_CODES[: index + 1])) for index in range(len(_CODES))]


@dataclass(frozen=True, slots=True)
class Report:
    """Believe it only if `record.fresh`, and even then a captured node can lie.

    What did not fit the frame, or the radio could not tell, is None or left out.
    """

    record: Record
    """The packet that brought it: its time, source, path and seal."""
    uptime_s: int | None
    parent: int | None
    parent_failures: float | None
    """The share of recent sends to the parent that were not acknowledged."""
    free_heap: int | None
    supply_mv: int | None
    counters: dict[str, int]

    @property
    def node(self) -> int:
        return self.record.source

    def to_json(self) -> dict[str, Any]:
        """The fields of its record, and then its own."""
        return self.record.to_json() | {
            "uptime_s": self.uptime_s,
            "parent": self.parent,
            "parent_failures": self.parent_failures,
            "free_heap": self.free_heap,
            "supply_mv": self.supply_mv,
            "counters": self.counters,
        }


def read_report(record: Record) -> Report:
    """Of a record that ReportFilter has picked out. A bad seal leaves nothing worth reading."""
    payload = b"" if record.seal == "bad" else record.payload
    values = _FORMAT.unpack_from(payload.ljust(_FORMAT.size, b"\0"))
    _, uptime_s, parent, failures, free_heap, supply_mv, *counts = (
        value if end <= len(payload) else None for value, end in zip(values, _ENDS, strict=True)
    )
    named = zip(("sent", *COUNTERS), counts, strict=True)
    return Report(
        record,
        uptime_s,
        parent,
        None if failures is None else round(failures / 256, 3),
        free_heap or None,
        supply_mv or None,
        {name: count for name, count in named if count is not None},
    )


class ReportFilter:
    def __init__(self, network: Network) -> None:
        self._marks = list(map(network.secrets.report_mark, range(network.settings.nodes)))

    def is_report(self, record: Record) -> bool:
        """A packet with a bad seal never is, whatever it looks like, so that each is counted."""
        return record.seal != "bad" and record.payload.startswith(self._marks[record.source])
