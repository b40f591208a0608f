"""The field that a path gives, by the firmware's own steps, with no relay around them."""

from functools import cache
from itertools import pairwise

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath


class Embedder:
    def __init__(self, network: Network) -> None:
        config = network.shared_config
        self._scheme, self._sizes = config.scheme, config.field_sizes
        self._steps = self._scheme.steps(config)
        self._node_config = cache(network.node_config)

    def field(self, path: NodePath, header: bytes = bytes(wire.HEADER_BYTES)) -> bytes:
        """`header` is all that precedes the field, the payload too. Some schemes hash it."""
        packet = bytearray(header)
        for hop, (tail, head) in enumerate(pairwise(path)):
            packet = packet.ljust(len(header) + self._sizes[hop], b"\0")
            packet[wire.HOPS_AT] = hop + 1
            if step := self._steps[hop]:
                step(packet, self._scheme.edge(self._node_config(tail), head))
        return bytes(packet[len(header) :])
