"""Virtual time, and the air between the radios in it."""

import heapq
import random
from collections import Counter
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import NamedTuple

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath
from testbed import air
from testbed.topology.model import Topology


class Trail(NamedTuple):
    """What really happened to one copy of a packet. It travels beside the bytes, never in them."""

    path: NodePath
    tampered: bool = False


class Frame(NamedTuple):
    sender: bytes
    payload: bytes
    broadcast: bool
    rssi_dbm: int
    trail: Trail


class Medium:
    def __init__(self, network: Network, topology: Topology, seed: int) -> None:
        self.now_us = 0
        self.rng = random.Random(seed)
        self.topology = topology
        self.addresses = [
            network.addresses.get(node, air.virtual_address(node))
            for node in range(network.settings.nodes)
        ]
        self.node_at = {address: node for node, address in enumerate(self.addresses)}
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
        while self.step(until_us):
            pass

    def send(
        self, node: int, dest: bytes, payload: bytes, start_us: int, trail: Trail
    ) -> air.Outcome:
        time_s = self.now_us / 1e6
        reach = self.topology.reach(node, time_s)
        is_broadcast = dest == air.BROADCAST
        if is_broadcast:
            duration_us = air.broadcast_us(len(payload), self.rng)
            outcome = air.Outcome(duration_us, True, duration_us)
            hearers = [n for n in reach if n in self.listeners and self.rng.random() < reach[n]]
        else:
            other = self.node_at.get(dest, -1)
            forward = reach.get(other, 0.0) if other in self.listeners else 0.0
            back = self.topology.reach(other, time_s).get(node, 0.0) if forward else 0.0
            outcome = air.unicast(len(payload), forward, back, self.rng)
            hearers = [other] if outcome.arrival_us else []
        is_beacon = payload[:1] and payload[0] >> 2 & 7 == wire.KIND_BEACON
        self.traffic["control_frames" if is_beacon else "data_frames"] += 1
        self.traffic["control_bytes" if is_beacon else "data_bytes"] += len(payload)
        self.in_the_air += len(hearers)
        for hearer in hearers:
            rssi_dbm = round(-95 + 35 * reach[hearer])  # invented: weak links read weak
            longer = Trail((*trail.path, hearer), trail.tampered)
            frame = Frame(self.addresses[node], payload, is_broadcast, rssi_dbm, longer)
            self.at(start_us + (outcome.arrival_us or 0), partial(self._arrive, hearer, frame))
        return outcome

    def _arrive(self, node: int, frame: Frame) -> None:
        self.in_the_air -= 1
        if listener := self.listeners.get(node):
            listener(frame)
