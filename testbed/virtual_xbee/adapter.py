"""When the bytes that a radio sends reach the host: a UART's rate, and a USB adapter's batches."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass

_BITS_PER_BYTE = 10
_USB_PACKET_BYTES = 62  # FTDI's 64, less two of status
_PAUSE_CHANCE = 0.5  # after a carriage return
_STALL_CHANCE = 0.01  # after any other byte
_FLIP_CHANCE = 0.001  # of each byte, on a line that is too fast


@dataclass(frozen=True)
class Adapter:
    latency_s: float
    """It holds bytes until it has a packetful, or until a timer of this period runs out."""
    longest_gap_s: float = 0.03
    """In command mode, a radio that is busy pauses inside its replies for up to so long."""
    clean_baud: float = math.inf
    """Above this rate, as with a long cable, a bit is flipped now and then."""


FTDI = Adapter(latency_s=0.016)
LOW_LATENCY = Adapter(latency_s=0.001)


def byte_s(baud: int) -> float:
    return _BITS_PER_BYTE / baud


class Pacer:
    """One line's timing and noise. No I/O."""

    def __init__(self, adapter: Adapter, seed: int) -> None:
        self._adapter = adapter
        self._random = random.Random(seed)
        self._free_at = -math.inf  # when the UART will have sent all that it has
        self._timer_at = 0.0  # when the adapter's timer last started

    def with_noise(self, data: bytes, baud: int) -> bytes:
        if baud <= self._adapter.clean_baud:
            return data
        draw = self._random
        return bytes(byte ^ (draw.random() < _FLIP_CHANCE) << draw.randrange(8) for byte in data)

    def batches(
        self, now: float, data: bytes, baud: int, *, with_gaps: bool
    ) -> Iterator[tuple[float, bytes]]:
        """`data` in the pieces in which the host gets it, each with its time."""
        latency_s = self._adapter.latency_s
        at, due, held = max(now, self._free_at), 0.0, bytearray()
        for index, byte in enumerate(data):
            at += byte_s(baud)
            if held and at > due:
                yield due, bytes(held)
                held.clear()
            held.append(byte)
            due = at + (self._timer_at - at) % latency_s
            if len(held) == _USB_PACKET_BYTES:
                self._timer_at = at
                yield at, bytes(held)
                held.clear()
            self._free_at = at
            chance = _PAUSE_CHANCE if byte == 0x0D else _STALL_CHANCE
            chance *= not data.startswith(b"\r\n", index)  # a program prints those as one
            if with_gaps and self._random.random() < chance:
                at += self._random.uniform(0, self._adapter.longest_gap_s)
        if held:
            yield due, bytes(held)
