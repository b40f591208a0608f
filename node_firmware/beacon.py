"""Beacon format 1: prefix, sender, round (24 bits), cost (16), hops, count, and a tag if sealed."""

from node_firmware import wire
from node_firmware.compat import const, unpack_from

NO_ROUTE = const(0xFFFF)
PAUSED = const(0x4000)  # a cost from here up is that of a route to an RSU whose daemon has stopped
ROUND_MASK = const(0xFFFFFF)
_BODY_BYTES = const(11)


class Beacons:
    def __init__(self, network: int, seal: int, secret: bytes, hmac: bool = False) -> None:
        self.prefix = wire.prefix(wire.KIND_BEACON, seal, network)
        self.count = 0
        self._key = None
        if seal:
            from node_firmware.seal import Key

            self._key = Key(secret, hmac)

    def build(self, sender: int, round_: int, cost: int, hops: int, step: int = 1) -> bytes:
        """The count lets a neighbour see how many it missed, so only a broadcast takes a step."""
        self.count = (self.count + step) & 255
        body = self.prefix + bytes(
            (sender, round_ >> 16, round_ >> 8 & 255, round_ & 255, cost >> 8, cost & 255)
        )
        return self._sealed(body + bytes((hops, self.count)))

    def parse(self, packet: bytes) -> "tuple[int, int, int, int, int] | None":
        """Sender, round, cost, hops and count of a packet with our prefix; None if not genuine."""
        if len(packet) < _BODY_BYTES or packet != self._sealed(packet[:_BODY_BYTES]):
            return None
        sender, high, low, cost, hops, count = unpack_from(">BBHHBB", packet, wire.SOURCE_AT)
        return sender, high << 16 | low, cost, hops, count

    def _sealed(self, body: bytes) -> bytes:
        return body + self._key.tag(b"B" + body) if self._key else body
