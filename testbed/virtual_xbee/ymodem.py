"""The radio's end of a YMODEM transfer of one file, with 16-bit CRCs.

Written here because digi-xbee's receiver takes only the header that Digi's own firmware sends, and
so that Digi's sender and lrzsz are tested against something other than themselves.
"""

import errno
from binascii import crc_hqx
from collections.abc import Iterator

from testbed.virtual_xbee.uart import Uart

_SOH, _STX, _EOT, _ACK, _NAK, _CAN, _READY = (bytes((b,)) for b in b"\x01\x02\x04\x06\x15\x18C")
_BLOCK_BYTES = {_SOH: 128, _STX: 1024}
_PADDING = b"\x1a"
_TRIES = 10
PATIENCE_S = 3.0
GAP_S = 1.0  # a block with a pause this long was cut off


def receive(uart: Uart, room_bytes: int) -> Iterator[bytes]:
    """The file, a block at a time."""
    uart.write(_READY)
    header = _next_block(uart, 0, _READY) or b""
    name, _, details = header.partition(b"\0")
    words = details.rstrip(b"\0").split()
    if not (name and words and words[0].isdigit()):
        raise _abort(uart, errno.EINVAL, "No file was offered")
    size = int(words[0])
    if size > room_bytes:
        raise _abort(uart, errno.ENOSPC, "No space left on device")
    uart.write(_ACK + _READY)
    number = 1
    while (block := _next_block(uart, number & 255, _NAK)) is not None:
        yield block[:size]
        size, number = max(0, size - len(block)), number + 1
        uart.write(_ACK)
    uart.write(_ACK + _READY)  # of the first EOT: at a real rate, Digi's client takes no NAK there
    while _next_block(uart, 0, _READY) is None:
        uart.write(_ACK + _READY)
    uart.write(_ACK)


def send(uart: Uart, name: str, data: bytes) -> None:
    _await(uart, _READY)
    _deliver(uart, _block(0, f"{name}\0{len(data)}".encode().ljust(128, b"\0")))
    _await(uart, _READY)
    for number, at in enumerate(range(0, len(data), 1024), 1):
        _deliver(uart, _block(number & 255, data[at : at + 1024].ljust(1024, _PADDING)))
    _deliver(uart, _EOT)
    _await(uart, _READY)
    _deliver(uart, _block(0, bytes(128)))


def _block(number: int, data: bytes) -> bytes:
    start = _SOH if len(data) == 128 else _STX
    return start + bytes((number, 255 - number)) + data + crc_hqx(data, 0).to_bytes(2, "big")


def _next_block(uart: Uart, number: int, prompt: bytes) -> bytes | None:
    """The block with this number, not yet acknowledged; None at the end of the file."""
    for _ in range(_TRIES):
        start = _first_of(uart, _SOH + _STX + _EOT)
        if start == _EOT:
            return None
        if start:
            block = start + uart.read_exactly(_BLOCK_BYTES[start] + 4, GAP_S)
            data = block[3:-2]
            if len(data) == _BLOCK_BYTES[start] and block == _block(block[1], data):
                if block[1] == number:
                    return data
                if block[1] == (number - 1) & 255:  # our acknowledgement was lost
                    uart.write(_ACK)
                    continue
        uart.write(prompt)
    raise _abort(uart, errno.ETIMEDOUT, "The sender stopped")


def _deliver(uart: Uart, packet: bytes) -> None:
    for _ in range(_TRIES):
        uart.write(packet)
        if _first_of(uart, _ACK + _NAK) == _ACK:
            return
    raise _abort(uart, errno.ETIMEDOUT, "The receiver stopped")


def _await(uart: Uart, byte: bytes) -> None:
    if not any(_first_of(uart, byte) for _ in range(_TRIES)):
        raise _abort(uart, errno.ETIMEDOUT, "The receiver stopped")


def _first_of(uart: Uart, wanted: bytes) -> bytes:
    """Skips noise; empty when the other end is quiet."""
    previous = b""
    while (byte := uart.read(PATIENCE_S, 1)) and byte not in wanted:
        if byte == previous == _CAN:
            raise OSError(errno.ECANCELED, "Transfer cancelled")
        previous = byte
    return byte


def _abort(uart: Uart, code: int, reason: str) -> OSError:
    uart.write(_CAN * 2)
    return OSError(code, reason)
