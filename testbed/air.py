"""IEEE 802.15.4 at 2.4 GHz: what a send takes, and what becomes of it.

Each try and each acknowledgement is lost independently. Collisions and fading are not modelled.
"""

import random
from typing import NamedTuple

from rsu_decoder.schemes.delay_model import BYTE_US

BROADCAST = b"\0\0\0\0\0\0\xff\xff"
MAC_TRIES = 4
RECEIVE_QUEUE = 4  # packets that a radio holds for MicroPython

_OVERHEAD_BYTES = 6 + 21 + 2 + 2  # PHY header, MAC header with 64-bit addresses, Digi's, FCS
_BACKOFF_US = 320
_CLEAR_AND_TURN_US = 128 + 192
_ACK_US = 192 + 11 * BYTE_US
_ACK_WAIT_US = 864


class Outcome(NamedTuple):
    """Times count from the start of the send."""

    arrival_us: int | None
    acknowledged: bool
    duration_us: int


def virtual_address(node: int) -> bytes:
    return bytes.fromhex("0013A200FE0000") + bytes((node,))


def frame_us(payload_bytes: int, backoff_slots: float = 3.5) -> int:
    """From the start of a try to the last byte on air; by default with the mean back-off."""
    on_air_us = (_OVERHEAD_BYTES + payload_bytes) * BYTE_US
    return round(backoff_slots * _BACKOFF_US) + _CLEAR_AND_TURN_US + on_air_us


def hop_us(payload_bytes: int) -> int:
    """The mean time of a unicast that succeeds at once, acknowledgement included."""
    return frame_us(payload_bytes) + _ACK_US


def broadcast_us(payload_bytes: int, rng: random.Random) -> int:
    return frame_us(payload_bytes, rng.randrange(8))


def unicast(payload_bytes: int, forward: float, back: float, rng: random.Random) -> Outcome:
    """`forward` and `back` are the chances that one frame crosses the link in each direction."""
    elapsed_us = 0
    arrival_us = None
    for _ in range(MAC_TRIES):
        elapsed_us += frame_us(payload_bytes, rng.randrange(8))
        if rng.random() < forward:
            arrival_us = arrival_us or elapsed_us  # the receiver's MAC drops a repeated try
            if rng.random() < back:
                return Outcome(arrival_us, True, elapsed_us + _ACK_US)
        elapsed_us += _ACK_WAIT_US
    return Outcome(arrival_us, False, elapsed_us)
