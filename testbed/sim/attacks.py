"""Relays that misbehave.

Each is given more than a captured node would have: every signature, so that it can write the field
of any path. It has no key but its own, so it cannot forge a seal or another node's part of a chain.
"""

from collections import Counter
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath
from testbed.sim.medium import TracedFrame
from testbed.sim.station import Station, Tamper
from testbed.sim.tally import Trail

ATTACKS = ("skip", "rewrite", "alter", "replay", "drop")
_MAX_CHOICES = 256  # far more packets than a node keeps waiting


class Attack(NamedTuple):
    kind: str
    share: float = 1.0
    since_s: float = 0.0
    """Until then the relay is honest."""
    source: int | None = None
    """The only node whose packets it attacks; None for all."""


class Attacks:
    """Each kind is a method that fits Station.tamper."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._config = network.shared_config
        self._node_config = cache(network.node_config)
        self._steps = self._config.scheme.steps(self._config)
        self.replay_delay_us = round(1e6 * (network.settings.rsu.duplicate_window_s + 1))
        self.relayed: Counter[int] = Counter()
        self.attacked: Counter[int] = Counter()
        """Both count each attacker's packets, and leave out node reports."""

    def tamper(self, attack: Attack) -> Tamper:
        """For one relay. A packet is picked once, however often its sending is tried."""
        act: Tamper = getattr(self, attack.kind)
        picked: dict[bytes, bool] = {}

        def tamper(
            station: Station, dest: bytes, packet: bytes, origin: TracedFrame
        ) -> bytes | None:
            is_target = attack.source in (None, packet[wire.SOURCE_AT])
            if not is_target or station.medium.now_us < 1e6 * attack.since_s:
                return None
            key = packet[: wire.HOPS_AT]
            if key not in picked:
                picked[key] = attack.share == 1 or station.medium.rng.random() < attack.share
                if not origin.trail.is_report:
                    self.relayed[station.node] += 1
                    self.attacked[station.node] += picked[key]
                if len(picked) > _MAX_CHOICES:
                    del picked[next(iter(picked))]
            return act(station, dest, packet, origin) if picked[key] else None

        return tamper

    def drop(self, station: Station, dest: bytes, packet: bytes, origin: TracedFrame) -> bytes:
        """Its radio has acknowledged the packet, and it counts it as sent.

        Where its firmware waits for the next hop's acknowledgement it is given one, as it would
        otherwise take its own link for dead and stop drawing traffic.
        """
        medium = station.medium
        if medium.air.model.transmit == "silent":
            ack = (
                wire.escape(self._config.network, wire.ACK)
                + packet[wire.SOURCE_AT : wire.HEADER_BYTES]
            )
            own_address = medium.addresses[station.node]
            medium.send(medium.node_at[dest], own_address, ack, medium.now_us, Trail(()))
        return b""

    def skip(self, station: Station, dest: bytes, packet: bytes, origin: TracedFrame) -> bytes:
        """Pass it on unsigned, with or without counting the hop."""
        received = origin.payload
        if station.medium.rng.random() < 0.5:
            return received
        header = packet[: wire.HEADER_BYTES]
        return (header + received[wire.HEADER_BYTES :]).ljust(len(packet), b"\0")

    def rewrite(
        self, station: Station, dest: bytes, packet: bytes, origin: TracedFrame
    ) -> bytes | None:
        """Put in the field of another path to the same neighbour, with one relay framed."""
        rng = station.medium.rng
        path = [*origin.trail.path, max(station.medium.node_at[dest], wire.RSU)]
        del path[1 : len(path) - packet[wire.HOPS_AT]]  # an earlier attacker hid its hop
        innocents = [node for node in range(1, self._config.nodes) if node not in path]
        if not innocents:
            return None
        path[rng.randrange(1, len(path) - 1)] = rng.choice(innocents)
        forged = self._along(tuple(path), packet, station.node)
        return forged if forged != packet else None

    def alter(self, station: Station, dest: bytes, packet: bytes, origin: TracedFrame) -> bytes:
        """Flip one bit of the payload."""
        rng = station.medium.rng
        end = len(packet) - self._config.field_bytes(packet[wire.HOPS_AT])
        forged = bytearray(packet)
        forged[rng.randrange(wire.payload_at(self._config.seal), end)] ^= 1 << rng.randrange(8)
        return bytes(forged)

    def replay(self, station: Station, dest: bytes, packet: bytes, origin: TracedFrame) -> None:
        """Forward honestly, and send the same bytes again once the duplicate window has closed."""
        medium = station.medium
        later_us = medium.now_us + self.replay_delay_us
        trail = origin.trail._replace(tampered=True)
        medium.at(later_us, partial(medium.send, station.node, dest, packet, later_us, trail))

    def _along(self, path: NodePath, packet: bytes, attacker: int) -> bytes:
        """The packet with the field that the firmware's own steps give on this path."""
        config = self._config
        end = len(packet) - config.field_bytes(packet[wire.HOPS_AT])
        forged = bytearray(packet[:end])
        for hops, (tail, head) in enumerate(pairwise(path), 1):
            sender = self._node_config(tail)
            if self._network.settings.scheme.is_own_seal:
                sender = replace(sender, key=self._node_config(attacker).key)
            forged = forged.ljust(end + config.field_bytes(hops), b"\0")
            forged[wire.HOPS_AT] = hops
            if step := self._steps[hops - 1]:
                step(forged, config.scheme.edge(sender, head))
        return bytes(forged)
