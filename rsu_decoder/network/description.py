"""What a node with the downlink runs, as it tells `ncee push` and as a generation states it."""

import hashlib
import struct
from typing import NamedTuple

from rsu_decoder.network.secrets import Tuning

# node_firmware/generation.py reads the fields up to `app_file`.
_LAYOUT = struct.Struct(">IIIIHBHH4s2s?")
DESCRIPTION_BYTES = _LAYOUT.size
PERIODS = ("reading_ms", "report_ms", "beacon_ms", "deaf_reset_s")


class Description(NamedTuple):
    reading_ms: int
    report_ms: int
    beacon_ms: int
    deaf_reset_s: int
    app_mark: int
    channel: int
    app_file: int
    """The number of the application's file; 0 for the one that the cable installed."""
    epoch: int
    app_digest: bytes
    cable_digest: bytes
    """Of the settings that only a cable can change."""
    can_report: bool
    """Whether the cable installed the code for reports."""

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.epoch, self.channel)

    def pack(self) -> bytes:
        return _LAYOUT.pack(*self)

    @classmethod
    def unpack(cls, data: bytes) -> "Description":
        return cls(*_LAYOUT.unpack(data))


def app_digest(app: bytes | None) -> bytes:
    """Zeros for the default application."""
    return bytes(4) if app is None else hashlib.sha256(app.replace(b"\r\n", b"\n")).digest()[:4]
