"""Bloom filter: set k bits that depend on a secret edge id and on the packet's source and id.

A position is 16 bits of SHA-256(header before the hop counter, edge id, index), modulo the filter's
size; the filter is a big-endian number. The "paper" variant hashes once per position; "one-digest"
takes them all from index 0.
"""

from node_firmware.compat import const, pack_into, sha256, unpack_from
from node_firmware.wire import HOPS_AT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_firmware.interfaces import Config, Step

_EDGE_ID_BYTES = const(16)
_HEADER = "%ds" % HOPS_AT


def field_bytes(config: "Config", hops: int) -> int:
    return (config.parameters[0] + 7) >> 3 if hops else 0


def edge(config: "Config", neighbour: int) -> bytearray:
    """A hash's input, with the edge id in place."""
    edge_id = sha256(b"edge" + config.key + bytes((neighbour,))).digest()[:_EDGE_ID_BYTES]
    return bytearray(bytes(HOPS_AT) + edge_id + b"\0")


def steps(config: "Config") -> "list[Step]":
    bits, is_one_digest, hashes = config.parameters
    words = ">%dH" % hashes

    def hash_each(packet: bytearray, message: bytearray) -> None:
        pack_into(_HEADER, message, 0, packet)
        for index in range(hashes):
            message[-1] = index
            digest = sha256(message).digest()
            position = (digest[0] << 8 | digest[1]) % bits
            packet[~(position >> 3)] |= 1 << (position & 7)

    def hash_once(packet: bytearray, message: bytearray) -> None:
        pack_into(_HEADER, message, 0, packet)
        for position in unpack_from(words, sha256(message).digest()):
            position %= bits
            packet[~(position >> 3)] |= 1 << (position & 7)

    def single_position(packet: bytearray, message: bytearray) -> None:
        pack_into(_HEADER, message, 0, packet)
        digest = sha256(message).digest()
        position = (digest[0] << 8 | digest[1]) % bits
        packet[~(position >> 3)] |= 1 << (position & 7)

    several = hash_once if is_one_digest else hash_each
    return [several if hashes > 1 else single_position] * config.max_hops
