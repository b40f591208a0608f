"""Hash chain: a sender ends the packet with 4 bytes of SHA-256(its key, the receiver, the packet).

The field grows by a byte a hop, so the first byte of each earlier digest stays, as a hint for the
RSU's search. The last 4 bytes are a tag over the payload and the whole path.
"""

from node_firmware.compat import pack_into, sha256

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_firmware.interfaces import Config, Step


def field_bytes(config: "Config", hops: int) -> int:
    return hops + 3 if hops else 0


def edge(config: "Config", neighbour: int) -> bytes:
    """A key for this use alone, and the receiver."""
    return sha256(b"chain" + config.key).digest()[:16] + bytes((neighbour,))


def steps(config: "Config") -> "list[Step]":
    return [_step] * config.max_hops


def _step(packet: bytearray, secret: bytes) -> None:
    pack_into("4s", packet, -4, sha256(secret + packet).digest())
