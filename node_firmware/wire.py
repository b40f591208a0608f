"""Packet format 1:  header | source tag | path tag | payload | provenance field.

The header is a lead byte (version, kind, seal level), a 16-bit network tag, the source, a 40-bit
packet id and the hop counter. The field is last, so it grows by appending, and its length follows
from the hop counter.
"""

from node_firmware.compat import const

VERSION = const(1)
RSU = const(0)

# A packet's kind is its scheme's, from the table in `schemes`, or one of these.
KIND_PLAIN = const(3)  # no provenance: only inside a probe
KIND_ESCAPE = const(5)  # the byte after the prefix is one of the subtypes below
KIND_PROBE = const(6)
KIND_BEACON = const(7)
SEALS = ("off", "source", "path")  # the index is also the number of tags

ASK_FOR_ACKS = const(0)
ACK = const(1)
ASK_FOR_PARENT = const(2)
DOWNLINK = const(3)

SOURCE_AT = const(3)
SEQ_AT = const(4)
HOPS_AT = const(9)
HEADER_BYTES = const(10)
TAG_BYTES = const(4)


def prefix(kind: int, seal: int, network: int) -> bytes:
    """The bytes before SOURCE_AT."""
    return bytes((VERSION << 5 | kind << 2 | seal, network >> 8, network & 255))


def escape(network: int, subtype: int) -> bytes:
    """The first four bytes of a frame of this subtype."""
    return prefix(KIND_ESCAPE, 0, network) + bytes((subtype,))


def payload_at(seal: int) -> int:
    return HEADER_BYTES + seal * TAG_BYTES
