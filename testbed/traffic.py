"""Packets as the RSU hears them, made by the firmware's own relay code with no air between."""

import random
from collections.abc import Iterator
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, NamedTuple

from node_firmware import wire
from node_firmware.link import Link
from node_firmware.relay import Relay
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath
from testbed.air import virtual_address
from testbed.virtual_xbee.api_frames import receive_frame


class Sent(NamedTuple):
    path: NodePath
    packet: bytes

    @property
    def seq(self) -> int:
        return int.from_bytes(self.packet[wire.SEQ_AT : wire.HOPS_AT], "big")

    def frame(self, *, escaped: bool = True, ao: int = 2) -> bytes:
        sender = virtual_address(self.path[-2])
        return receive_frame(sender, self.packet, -40 - self.path[-2], ao=ao, escaped=escaped)


class Traffic:
    def __init__(self, network: Network, seed: int = 0) -> None:
        self._network = network
        self._rng = random.Random(seed)
        self._router: Any = SimpleNamespace(parent=None)
        self._relays: dict[int, Relay] = {}
        self._links: dict[tuple[int, int], Link] = {}
        self._on_air = b""

    def send(self, path: NodePath, payload: bytes = b"") -> Sent:
        for edge in pairwise(path):
            node, neighbour = edge
            if edge not in self._links:
                self._links[edge] = Link(neighbour, virtual_address(neighbour))
            self._router.parent = self._links[edge]
            if node == path[0]:
                self._relay(node).send(payload)
            else:
                self._relay(node).accept(self._on_air, False)
        return Sent(path, self._on_air)

    def at_random(self, count: int) -> Iterator[Sent]:
        """Over paths of every length, with eight random bytes each."""
        rng, settings = self._rng, self._network.settings
        for _ in range(count):
            senders = rng.sample(range(1, settings.nodes), rng.randint(1, settings.max_hops))
            yield self.send((*senders, wire.RSU), rng.randbytes(8))

    def _relay(self, node: int) -> Relay:
        if node not in self._relays:
            config = self._network.node_config(node)
            no_clock: Any = None  # only a failed send reads one
            self._relays[node] = Relay(
                config,
                config.scheme,
                self._router,
                self._transmit,
                no_clock,
                _refuse,
                config.frame_bytes,
                self._rng.randbytes(5),
            )
        return self._relays[node]

    def _transmit(self, address: bytes, packet: bytearray) -> None:
        self._on_air = bytes(packet)


def _refuse(reason: str) -> None:
    raise ValueError(f"a relay dropped the packet: {reason}")
