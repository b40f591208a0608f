"""The simulated air as a pcap file of IEEE 802.15.4 frames. ncee.lua names our fields in Wireshark.

Payloads are written as the firmware sees them, so in clear even where the radios would encrypt.
"""

import struct
from pathlib import Path
from typing import BinaryIO

DISSECTOR = Path(__file__).with_name("ncee.lua")

_IEEE_802_15_4_WITHOUT_FCS = 230  # pcap's link type
_BROADCAST = b"\0\0\0\0\0\0\xff\xff"
# Bits of the frame control field.
_DATA, _ACK, _WANTS_ACK, _ONE_PAN = 0x0001, 0x0002, 0x0020, 0x0040
_TO_SHORT_ADDRESS, _TO_LONG_ADDRESS, _FROM_LONG_ADDRESS = 0x0800, 0x0C00, 0xC000


class AirCapture:
    """Call it in order of time. Times are those of a frame's first bit, from the run's start."""

    def __init__(self, file: BinaryIO, pan_id: int) -> None:
        self._file, self._pan_id = file, pan_id
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 127, _IEEE_802_15_4_WITHOUT_FCS))

    def frame(
        self, time_us: int, sender: bytes, destination: bytes, mac_seq: int, payload: bytes
    ) -> None:
        """One try of a send. Addresses are the 8 bytes that `xbee.transmit` takes."""
        control = _DATA | _ONE_PAN | _FROM_LONG_ADDRESS
        if destination == _BROADCAST:
            control, destination = control | _TO_SHORT_ADDRESS, destination[-2:]
        else:
            control |= _TO_LONG_ADDRESS | _WANTS_ACK
        header = struct.pack("<HBH", control, mac_seq & 255, self._pan_id)
        # Digi's own header is a packet number and a type. The manuals do not give its values.
        digi_header = bytes((mac_seq & 255, 0))
        self._write(time_us, header + destination[::-1] + sender[::-1] + digi_header + payload)

    def ack(self, time_us: int, mac_seq: int) -> None:
        self._write(time_us, struct.pack("<HB", _ACK, mac_seq & 255))

    def _write(self, time_us: int, frame: bytes) -> None:
        self._file.write(struct.pack("<IIII", *divmod(time_us, 10**6), len(frame), len(frame)))
        self._file.write(frame)
