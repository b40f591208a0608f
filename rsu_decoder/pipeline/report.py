"""What a node says of itself. The host's half of node_firmware/report.py.

There are two layouts. The first names the node's parent, from which a listener could piece whole
paths together. The second has 255 in that place, and adds the release and the application.
"""

import re
import struct
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from node_firmware.report import HAS_DOWNLINK, IS_LEAF, NO_PARENT, RELEASE
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record

COUNTER_WRAP = 2**16
"""Every counter but `sent` starts again from 0 here, and all do when the node restarts."""

_COUNTERS = {"sent": "I"} | dict.fromkeys(
    (
        "send_failed", "queue_full", "no_route", "hop_limit", "repeated",
        "malformed", "foreign", "bad_beacon", "radio_error", "app_error",
    ),
    "H",
)  # fmt: skip
_HEAD = {"mark": "4s", "uptime_s": "I", "parent": "B", "failures": "B", "heap": "H", "supply": "H"}
_FIRMWARE = {"release": "B", "flags": "B", "app_mark": "H", "address": "4s"}
_PARENT_AT = 8
_HIDDEN_PARENT = bytes((NO_PARENT,))
_DIGI_PREFIX = bytes.fromhex("0013A200")  # of every XBee's address
_ERROR_NAME = re.compile(rb"[\w ]{1,20}")  # it comes from the air, and goes to terminals and pages


def _release_name(number: int) -> str:
    return f"1.{number - 1}"


FIRMWARE_RELEASE = _release_name(RELEASE)
"""The release that `ncee flash` installs, spelt as in `Report.release`."""


@dataclass(frozen=True, slots=True)
class Report:
    """Believe it only if `record.fresh`, and even then a captured node can lie.

    What did not fit the frame, or the radio or its firmware could not tell, is None or left out.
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
    release: str | None = None
    """Of the firmware, such as "1.2"."""
    app_mark: int | None = None
    """To compare with `Network.app_mark`; 0 for the default application."""
    last_error: str | None = None
    """The type of the application's last exception, such as "OSError"."""
    has_downlink: bool | None = None
    is_leaf: bool | None = None
    address: bytes | None = None
    """The radio's 64-bit address, which only a node with the downlink tells."""

    @property
    def node(self) -> int:
        return self.record.source

    def to_json(self) -> dict[str, Any]:
        """The fields of its record, and then its own. The newer ones stand only where known."""
        newer = {
            "release": self.release,
            "app_mark": self.app_mark,
            "last_error": self.last_error,
            "downlink": self.has_downlink,
            "leaf": self.is_leaf,
        }
        return self.record.to_json() | {
            "uptime_s": self.uptime_s,
            "parent": self.parent,
            "parent_failures": self.parent_failures,
            "free_heap": self.free_heap,
            "supply_mv": self.supply_mv,
            "counters": self.counters,
            **{name: value for name, value in newer.items() if value is not None},
        }


class _Layout:
    def __init__(self, codes: dict[str, str]) -> None:
        self._struct = struct.Struct(">" + "".join(codes.values()))
        self._ends = dict(zip(codes, accumulate(map(struct.calcsize, codes.values())), strict=True))

    def read(self, payload: bytes) -> tuple[dict[str, Any], bytes]:
        """The fields that `payload` is long enough to hold, and whatever follows them."""
        values = self._struct.unpack_from(payload.ljust(self._struct.size, b"\0"))
        fields = zip(self._ends.items(), values, strict=True)
        whole = {name: value for (name, end), value in fields if end <= len(payload)}
        return whole, payload[self._struct.size :]


_FIRST_LAYOUT, _SECOND_LAYOUT = _Layout(_HEAD | _COUNTERS), _Layout(_HEAD | _FIRMWARE | _COUNTERS)


def read_report(record: Record) -> Report:
    """Of a record that ReportFilter has picked out. A bad seal leaves nothing worth reading."""
    payload = b"" if record.seal == "bad" else record.payload
    if payload.startswith(_HIDDEN_PARENT, _PARENT_AT):
        fields, rest = _SECOND_LAYOUT.read(payload)
        fields["parent"] = record.path[1] if record.path and record.status != "guess" else None
    else:
        fields, rest = _FIRST_LAYOUT.read(payload)[0], b""
    failures, release, flags = map(fields.get, ("failures", "release", "flags"))
    address = fields.get("address", b"")
    return Report(
        record,
        uptime_s=fields.get("uptime_s"),
        parent=fields.get("parent"),
        parent_failures=None if failures is None else round(failures / 256, 3),
        free_heap=fields.get("heap") or None,
        supply_mv=fields.get("supply") or None,
        counters={name: fields[name] for name in _COUNTERS if name in fields},
        release=_release_name(release) if release else None,
        app_mark=fields.get("app_mark"),
        last_error=rest.decode() if _ERROR_NAME.fullmatch(rest) else None,
        has_downlink=None if flags is None else bool(flags & HAS_DOWNLINK),
        is_leaf=None if flags is None else bool(flags & IS_LEAF),
        address=_DIGI_PREFIX + address if any(address) else None,
    )


class ReportFilter:
    def __init__(self, network: Network) -> None:
        self._marks = list(map(network.secrets.report_mark, range(network.settings.nodes)))

    def is_report(self, record: Record) -> bool:
        """A packet with a bad seal never is, whatever it looks like, so that each is counted."""
        return record.seal != "bad" and record.payload.startswith(self._marks[record.source])
