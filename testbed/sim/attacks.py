"""Relays that misbehave. Each is given more than a captured node has: every signature."""

from functools import partial

from node_firmware import wire
from rsu_decoder.network.network import Network
from testbed.embedding import Embedder
from testbed.sim.medium import Frame
from testbed.sim.station import Station

ATTACKS = ("skip", "rewrite", "alter", "replay")


class Attacks:
    """Each attack is a method that fits Station.tamper."""

    def __init__(self, network: Network) -> None:
        self._config = network.shared_config
        self._embedder = Embedder(network)
        self.replay_delay_us = round(1e6 * (network.settings.rsu.duplicate_window_s + 1))

    def skip(self, station: Station, dest: bytes, packet: bytes, origin: Frame) -> bytes:
        """Pass it on unsigned, with or without counting the hop."""
        received = origin.payload
        if station.medium.rng.random() < 0.5:
            return received
        header = packet[: wire.HEADER_BYTES]
        return (header + received[wire.HEADER_BYTES :]).ljust(len(packet), b"\0")

    def rewrite(self, station: Station, dest: bytes, packet: bytes, origin: Frame) -> bytes | None:
        """Put in the field of another path to the same neighbour, with one relay framed."""
        rng = station.medium.rng
        path = [*origin.trail.path, station.medium.node_at[dest]]
        innocents = [node for node in range(1, self._config.nodes) if node not in path]
        if not innocents:
            return None
        path[rng.randrange(1, len(path) - 1)] = rng.choice(innocents)
        field = self._embedder.field(tuple(path), packet[: wire.HEADER_BYTES])
        forged = packet[: -len(field)] + field
        return forged if forged != packet else None

    def alter(self, station: Station, dest: bytes, packet: bytes, origin: Frame) -> bytes:
        """Flip one bit of the payload."""
        rng = station.medium.rng
        end = len(packet) - self._config.field_bytes(packet[wire.HOPS_AT])
        forged = bytearray(packet)
        forged[rng.randrange(wire.payload_at(self._config.seal), end)] ^= 1 << rng.randrange(8)
        return bytes(forged)

    def replay(self, station: Station, dest: bytes, packet: bytes, origin: Frame) -> None:
        """Forward honestly, and send the same bytes again once the duplicate window has closed."""
        medium = station.medium
        later_us = medium.now_us + self.replay_delay_us
        trail = origin.trail._replace(tampered=True)
        medium.at(later_us, partial(medium.send, station.node, dest, packet, later_us, trail))
