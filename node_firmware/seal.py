"""Seals: 4 bytes of SHA-256 over a key and a message, or of an HMAC on networks made with that.

One hash is enough because 28 bytes of each digest are never shown, so it cannot be extended.
"""

from node_firmware.compat import const, pack_into, sha256
from node_firmware.wire import HOPS_AT, TAG_BYTES

PATH_TAG_AT = const(14)


class Key:
    def __init__(self, secret: bytes, hmac: bool = False) -> None:
        self.hmac = hmac
        if self.hmac:
            block = secret + bytes(64 - len(secret))
            secret = bytes(byte ^ 0x36 for byte in block)
            self._outer = bytes(byte ^ 0x5C for byte in block)
        self._secret = secret

    def tag(self, message: "bytes | bytearray") -> bytes:
        """The message's first byte says what it is for, so that no tag serves another purpose."""
        if self.hmac:
            inner = sha256(self._secret + message).digest()
            return sha256(self._outer + inner).digest()[:TAG_BYTES]
        return sha256(self._secret + message).digest()[:TAG_BYTES]

    def source_tag(self, header: "bytes | bytearray", payload: bytes) -> bytes:
        """Covers what no relay changes. The header is the source's, with a hop count of 0."""
        if self.hmac:
            return self.tag(b"S" + header[:HOPS_AT] + payload)
        # Its lead byte, 0x20 to 0x3F, starts no other message. Each copy saved is time saved.
        return sha256(self._secret + header + payload).digest()[:TAG_BYTES]

    def fold(self, packet: bytearray, end: int, neighbour: int) -> None:
        """Replace the path tag by one over all before the field, the old tag included."""
        pack_into("4s", packet, PATH_TAG_AT, self.tag(bytes((0x50, neighbour)) + packet[:end]))
