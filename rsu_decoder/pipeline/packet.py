"""Takes a data packet apart."""

from node_firmware import wire
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.schemes.scheme import Packet


class MalformedPacketError(Exception):
    """The peer's fault: it has our prefix, but no node could have sent it."""


class PacketFormat:
    def __init__(self, config: NodeConfig) -> None:
        self.prefix = wire.prefix(config.kind, config.seal, config.network)
        self._nodes = config.nodes
        self._payload_at = wire.payload_at(config.seal)
        self._field_bytes = [config.field_bytes(hops) for hops in range(config.max_hops + 1)]

    def parse(self, raw: bytes) -> Packet:
        """`raw` must start with `prefix`."""
        if len(raw) < self._payload_at:
            raise MalformedPacketError("shorter than a header")
        source, hops = raw[wire.SOURCE_AT], raw[wire.HOPS_AT]
        if not 0 < source < self._nodes:
            raise MalformedPacketError(f"there is no node {source}")
        if not 0 < hops < len(self._field_bytes):
            raise MalformedPacketError(f"hop count {hops} is out of range")
        end = len(raw) - self._field_bytes[hops]
        if end < self._payload_at:
            raise MalformedPacketError(f"too short for the field of {hops} hops")
        seq = int.from_bytes(raw[wire.SEQ_AT : wire.HOPS_AT], "big")
        return Packet(raw, source, seq, hops, raw[self._payload_at : end], raw[end:])
