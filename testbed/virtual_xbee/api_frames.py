"""The radio's half of the API protocol: the frames it sends, and the requests it reads. No I/O.

As in MicroPython's `xbee` module, a 16-bit address is written as eight bytes, the first six zero.
"""

from typing import NamedTuple

_ESCAPES = [(bytes((byte,)), bytes((0x7D, byte ^ 0x20))) for byte in b"\x7d\x7e\x11\x13"]
_SHORT = bytes(6)
_NO_SHORT_ADDRESS = b"\xff\xfe"
_NO_LONG_ADDRESS = b"\xff" * 8
_DATA_ENDPOINTS = bytes.fromhex("E8 E8 0011 C105")  # source, destination, cluster, profile


class TransmitRequest(NamedTuple):
    frame_type: int
    frame_id: int
    destination: bytes
    options: int
    payload: bytes


def frame(body: bytes, *, escaped: bool) -> bytes:
    rest = len(body).to_bytes(2, "big") + body + bytes((~sum(body) & 255,))
    if escaped:
        for byte, escape in _ESCAPES:
            rest = rest.replace(byte, escape)
    return b"\x7e" + rest


def receive_frame(
    sender: bytes,
    payload: bytes,
    rssi_dbm: int,
    *,
    ao: int = 2,
    escaped: bool = True,
    broadcast: bool = False,
) -> bytes:
    """The serial bytes for a received packet."""
    options = b"\x02" if broadcast else b"\x01" if ao < 2 else b"\x00"
    is_short = sender.startswith(_SHORT)
    if ao == 2:
        head = b"\x81" + sender[6:] if is_short else b"\x80" + sender
        head += bytes((max(0, min(255, -rssi_dbm)),))
    else:
        source = _NO_LONG_ADDRESS + sender[6:] if is_short else sender + _NO_SHORT_ADDRESS
        head = b"\x91" + source + _DATA_ENDPOINTS if ao else b"\x90" + source
    return frame(head + options + payload, escaped=escaped)


def parse_transmit(body: bytes) -> TransmitRequest | None:
    """The request in a 0x00, 0x01 or 0x10 body from a Framer; None for any other."""
    kind = body[0]
    if kind == 0x00 and len(body) >= 11:
        return TransmitRequest(kind, body[1], body[2:10], body[10], body[11:])
    if kind == 0x01 and len(body) >= 5:
        return TransmitRequest(kind, body[1], _SHORT + body[2:4], body[4], body[5:])
    if kind == 0x10 and len(body) >= 14:
        destination = _SHORT + body[10:12] if body[2:10] == _NO_LONG_ADDRESS else body[2:10]
        return TransmitRequest(kind, body[1], destination, body[13], body[14:])
    return None


def transmit_status(request: TransmitRequest, status: int) -> bytes:
    """The body that answers a request; `status` is 0 for delivered."""
    if request.frame_type == 0x10:
        return bytes((0x8B, request.frame_id, *_NO_SHORT_ADDRESS, 0, status, 0))
    return bytes((0x89, request.frame_id, status))
