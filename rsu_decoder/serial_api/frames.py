"""Frame bodies to events, and requests to frames. No I/O."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from digi.xbee.exception import XBeeException
from digi.xbee.models.address import XBee16BitAddress, XBee64BitAddress
from digi.xbee.models.mode import OperatingMode
from digi.xbee.packets import common, raw

from rsu_decoder.serial_api.framer import ApiMode, Framer

BROADCAST = bytes.fromhex("000000000000FFFF")
_UNKNOWN_ADDRESS = b"\xff" * 8


@dataclass(frozen=True, slots=True)
class Received:
    """`sender` is a 64-bit address; None when the sender used a 16-bit one."""

    payload: bytes
    sender: bytes | None
    rssi_dbm: int | None = None


@dataclass(frozen=True, slots=True)
class ModemStatus:
    code: int

    @property
    def is_reset(self) -> bool:
        return self.code in (0, 1)  # by power or pin, and by the watchdog


@dataclass(frozen=True, slots=True)
class AtReply:
    """`status` is 0 for OK."""

    frame_id: int
    command: str
    status: int
    value: bytes


@dataclass(frozen=True, slots=True)
class TransmitStatus:
    """`status` is 0 for delivered."""

    frame_id: int
    status: int


Event = Received | ModemStatus | AtReply | TransmitStatus


# The usual frames are cut up here, since digi-xbee's classes would take a tenth of the daemon's
# time. By type: whether the sender has 64 bits, and where the RSSI and the payload are.
_RECEIVE = {0x80: (True, 9, 11), 0x81: (False, 3, 5), 0x90: (True, 0, 12), 0x91: (True, 0, 18)}


def _received(body: bytes) -> Received | None:
    is_wide, rssi_at, payload_at = _RECEIVE[body[0]]
    if len(body) < payload_at:
        return None
    sender = body[1:9] if is_wide and body[1:9] != _UNKNOWN_ADDRESS else None
    return Received(body[payload_at:], sender, -body[rssi_at] if rssi_at else None)


# Status codes come from the body, since digi-xbee folds those it does not know into one.
_PARSERS: dict[int, tuple[Any, Callable[[Any, bytes], Event]]] = {
    0x8A: (common.ModemStatusPacket, lambda _, body: ModemStatus(body[1])),
    0x88: (
        common.ATCommResponsePacket,
        lambda p, body: AtReply(p.frame_id, p.command, body[4], bytes(p.command_value or b"")),
    ),
    0x89: (raw.TXStatusPacket, lambda p, body: TransmitStatus(p.frame_id, body[2])),
    0x8B: (common.TransmitStatusPacket, lambda p, body: TransmitStatus(p.frame_id, body[5])),
}


def parse(body: bytes) -> Event | None:
    """The event in a body from the Framer; None for another type, or a malformed frame."""
    if body and body[0] in _RECEIVE:
        return _received(body)
    if not body or body[0] not in _PARSERS:
        return None
    kind, build = _PARSERS[body[0]]
    frame = bytearray(b"\x7e%b%b%c" % (len(body).to_bytes(2, "big"), body, ~sum(body) & 255))
    try:
        return build(kind.create_packet(frame, OperatingMode.API_MODE), body)
    except (XBeeException, ValueError, IndexError):
        return None


def transmit_frame(
    destination: bytes, payload: bytes, api_mode: ApiMode, *, frame_id: int = 0, options: int = 0
) -> bytes:
    """A 0x10 frame. With a `frame_id` of 0 the radio sends no transmit status."""
    address = XBee64BitAddress(bytearray(destination))
    packet = common.TransmitPacket(
        frame_id, address, XBee16BitAddress.UNKNOWN_ADDRESS, 0, options, bytearray(payload)
    )
    return bytes(packet.output(escaped=api_mode == 2))


def at_frame(command: str, api_mode: ApiMode, *, frame_id: int = 1, value: bytes = b"") -> bytes:
    """A 0x08 frame: a query, or with a `value` a setting that applies at once."""
    packet = common.ATCommPacket(frame_id, command, bytearray(value) or None)
    return bytes(packet.output(escaped=api_mode == 2))


class EventStream:
    def __init__(self) -> None:
        self.framer = Framer()
        self.unreadable = 0
        """Frames with a good checksum that were malformed, or of a type that we do not use."""

    def feed(self, data: bytes) -> list[Event]:
        return self._parse(self.framer.feed(data))

    def settle(self) -> list[Event]:
        """The line is quiet."""
        return self._parse(self.framer.settle())

    def flush(self) -> list[Event]:
        """The stream has ended."""
        return self._parse(self.framer.flush())

    def _parse(self, bodies: list[bytes]) -> list[Event]:
        events = [event for event in map(parse, bodies) if event]
        self.unreadable += len(bodies) - len(events)
        return events
