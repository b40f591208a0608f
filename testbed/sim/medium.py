"""Virtual time, and the air between the radios in it."""

import heapq
import random
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import count
from typing import NamedTuple

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath
from testbed import air
from testbed.topology.model import Topology

_FURTHER_RSUS = bytes.fromhex("0013A200FE0001")


class Trail(NamedTuple):
    """What really happened to one copy of a packet. It travels beside the bytes, never in them."""

    path: NodePath
    tampered: bool = False
    is_report: bool = False


class Frame(NamedTuple):
    sender: bytes
    payload: bytes
    broadcast: bool
    rssi_dbm: int
    trail: Trail


def is_beacon(packet: bytes) -> bool:
    """Broadcast, or sent to one neighbour to try the link."""
    return bool(packet) and packet[0] >> 2 & 7 == wire.KIND_BEACON


class Medium:
    def __init__(self, network: Network, topology: Topology, seed: int) -> None:
        self.now_us = 0
        self.rng = random.Random(seed)
        self.topology = topology
        self.addresses = {
            node: network.addresses.get(node, air.virtual_address(node))
            for node in range(network.settings.nodes)
        } | {-index: _FURTHER_RSUS + bytes((index,)) for index in range(1, topology.rsus)}
        self.node_at = {address: node for node, address in self.addresses.items()}
        self.listeners: dict[int, Callable[[Frame], None]] = {}
        """The radios that are switched on."""
        self.traffic: Counter[str] = Counter()
        self.in_the_air = 0
        """Frames that are sent, and have yet to arrive."""
        self._events: list[tuple[int, int, Callable[[], object]]] = []
        self._order = count()

    def at(self, time_us: int, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (time_us, next(self._order), action))

    def step(self, until_us: int) -> bool:
        """Run the next event; when there is none by `until_us`, move there and return False."""
        if not self._events or self._events[0][0] > until_us:
            self.now_us = max(self.now_us, until_us)
            return False
        time_us, _, action = heapq.heappop(self._events)
        self.now_us = max(self.now_us, time_us)
        action()
        return True

    def run(self, until_us: int) -> None:
        events = self._events
        while events and events[0][0] <= until_us:
            time_us, _, action = heapq.heappop(events)
            if time_us > self.now_us:
                self.now_us = time_us
            action()
        self.now_us = max(self.now_us, until_us)

    def send(
        self, node: int, dest: bytes, payload: bytes, start_us: int, trail: Trail
    ) -> air.Attempt:
        time_s = self.now_us / 1e6
        reach = self.topology.reach(node, time_s)
        is_broadcast = dest == air.BROADCAST
        if is_broadcast:
            duration_us = air.broadcast_us(len(payload), self.rng)
            outcome = air.Attempt(duration_us, True, duration_us)
            on, draw = self.listeners, self.rng.random
            hearers = [other for other, pdr in reach.items() if other in on and draw() < pdr]
        else:
            other = self.node_at.get(dest, node)  # no radio reaches itself
            forward = reach.get(other, 0.0) if other in self.listeners else 0.0
            back = self.topology.reach(other, time_s).get(node, 0.0) if forward else 0.0
            outcome = air.unicast(len(payload), forward, back, self.rng)
            hearers = [other] if outcome.arrival_us else []
        kind = "control" if is_beacon(payload) else "data"
        self.traffic[kind + "_frames"] += 1
        self.traffic[kind + "_bytes"] += len(payload)
        self.traffic["probe_frames"] += kind == "control" and not is_broadcast
        if hearers:
            self.in_the_air += 1
            if kind == "data":
                trail = Trail((*trail.path, max(hearers[0], wire.RSU)), *trail[1:])
            sent = self.addresses[node], payload, is_broadcast
            arrival_us = start_us + (outcome.arrival_us or 0)
            self.at(arrival_us, partial(self._arrive, sent, trail, hearers, reach))
        return outcome

    def _arrive(
        self,
        sent: tuple[bytes, bytes, bool],
        trail: Trail,
        hearers: list[int],
        reach: Mapping[int, float],
    ) -> None:
        self.in_the_air -= 1
        for hearer in hearers:
            if listener := self.listeners.get(hearer):
                rssi_dbm = round(-95 + 35 * reach[hearer])  # invented: weak links read weak
                listener(Frame(*sent, rssi_dbm, trail))
