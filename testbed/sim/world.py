"""A whole simulated network: nodes that come and go, their traffic, and the RSU's radio."""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

from node_firmware import wire
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.beacons import RootBeacons
from rsu_decoder.recovery.result import NodePath
from testbed import air
from testbed.sim.attacks import Attacks
from testbed.sim.medium import Frame, Medium, Trail
from testbed.sim.station import Station
from testbed.sim.tally import Tally
from testbed.topology.model import Topology, routable

_SECOND_US = 1_000_000
_SLICE_US = 100_000
_DRAIN_US = 15 * _SECOND_US  # longer than a relay keeps a packet waiting


class Host(Protocol):
    """The RSU's computer, at the other end of its radio's serial line."""

    def hear(self, frame: Frame, time_s: float) -> None: ...

    def pass_time(self, time_s: float) -> None: ...

    def finish(self) -> None:
        """Return once every packet heard has its record."""


class World:
    """`speed` is virtual seconds per real one; None for as fast as possible."""

    def __init__(
        self,
        network: Network,
        topology: Topology,
        host: Host,
        tally: Tally,
        *,
        seed: int,
        micropython: str | None,
        attackers: Mapping[int, str] | None = None,
        speed: float | None = None,
    ) -> None:
        self.medium = Medium(network, topology, seed)
        self._network = network
        self._host = host
        self._tally = tally
        self._micropython = micropython
        self._attackers = attackers or {}
        self._attacks = Attacks(network)
        self._speed = speed
        self._due = time.monotonic()
        self._stations: dict[int, Station] = {}
        self._retired: set[int] = set()
        self._node_counters: Counter[str] = Counter()
        self._routable = (-1, {wire.RSU})
        self._room = network.shared_config.max_payload
        self.medium.listeners[wire.RSU] = self._at_rsu

    def __enter__(self) -> "World":
        return self

    def __exit__(self, *_: object) -> None:
        while self._stations:
            self._stations.popitem()[1].close()

    def send_along(self, paths: Sequence[NodePath], progress: Progress = silent) -> None:
        """One packet at a time, with each node told its next hop."""
        told: dict[int, int] = {}
        for done, path in enumerate(paths):
            progress("simulating", done, len(paths))
            for node, neighbour in pairwise(path):
                self._switch(node, True, told=True)
                if told.get(node) != neighbour:
                    told[node] = neighbour
                    self._stations[node].route(neighbour)
            self._stations[path[0]].send(self._tally.new_payload(path[0], self._room, True))
            self._run(self.medium.now_us + _SLICE_US)
            while self.medium.in_the_air or any(one.is_busy for one in self._stations.values()):
                self._run(self.medium.now_us + _SLICE_US)
            self._await_replays()

    def run_routed(
        self,
        duration_s: float,
        interval_s: float,
        settle_s: float = 0.0,
        off: Sequence[tuple[int, float]] = (),
        progress: Progress = silent,
    ) -> None:
        """Nodes find their own routes, and from `settle_s` on each sends once an interval.

        `off` has nodes to switch off, and when.
        """
        medium = self.medium
        end_us, interval_us = round(duration_s * 1e6), round(interval_s * 1e6)
        for time_s, node, on in medium.topology.switches():
            if time_s <= duration_s:
                medium.at(round(time_s * 1e6), partial(self._switch, node, on))
        for node, time_s in off:
            medium.at(round(time_s * 1e6), partial(self._retire, node))
        medium.at(0, partial(self._beacon, RootBeacons(self._network)))
        for node in range(1, self._network.settings.nodes):
            first_us = round(settle_s * 1e6) + medium.rng.randrange(interval_us)
            medium.at(first_us, partial(self._originate, node, interval_us, end_us))
        while medium.now_us < end_us + _DRAIN_US:
            self._run(medium.now_us + _SECOND_US)
            progress("simulating", min(medium.now_us, end_us) // _SECOND_US, end_us // _SECOND_US)
        self._await_replays()

    def summary(self) -> dict[str, Any]:
        self._host.finish()
        counters = self._node_counters.copy()
        for station in self._stations.values():
            counters.update(station.counters())
        del counters["sent"]
        traffic = ("data_frames", "data_bytes", "control_frames", "control_bytes")
        return {
            **self._tally.summary(),
            "interpreter": "micropython" if self._micropython else "cpython",
            "virtual_s": round(self.medium.now_us / 1e6, 3),
            **{name: self.medium.traffic[name] for name in traffic},
            "node_counters": dict(sorted((+counters).items())),
        }

    def _await_replays(self) -> None:
        if "replay" in self._attackers.values():
            self._run(self.medium.now_us + self._attacks.replay_delay_us + _SECOND_US)

    def _run(self, until_us: int) -> None:
        medium = self.medium
        while self._speed and medium.now_us < until_us:
            start_us = medium.now_us
            medium.run(min(start_us + _SLICE_US, until_us))
            self._host.pass_time(medium.now_us / 1e6)
            self._due += (medium.now_us - start_us) / 1e6 / self._speed
            self._due = max(self._due, time.monotonic())
            time.sleep(max(0.0, self._due - time.monotonic()))
        medium.run(until_us)
        self._host.pass_time(medium.now_us / 1e6)

    def _switch(self, node: int, on: bool, told: bool = False) -> None:
        if on and node not in self._stations and node not in self._retired:
            config = self._network.node_config(node)
            station = Station(self.medium, config, self._micropython, told=told)
            if node in self._attackers:
                station.tamper = getattr(self._attacks, self._attackers[node])
            self._stations[node] = station
        elif not on and node in self._stations:
            self._node_counters.update(self._stations[node].counters())
            self._stations.pop(node).close()

    def _retire(self, node: int) -> None:
        self._switch(node, False)
        self._retired.add(node)
        self._tally.note_switch_off()

    def _beacon(self, beacons: RootBeacons) -> None:
        now_us = self.medium.now_us
        beacon = beacons.next(now_us / 1e6)
        self.medium.send(wire.RSU, air.BROADCAST, beacon, now_us, Trail((wire.RSU,)))
        self.medium.at(now_us + round(beacons.interval_s * 1e6), partial(self._beacon, beacons))

    def _originate(self, node: int, interval_us: int, end_us: int) -> None:
        now_us = self.medium.now_us
        if now_us >= end_us:
            return
        if node in self._stations:
            if self._routable[0] != now_us // _SLICE_US:
                nodes = routable(self.medium.topology, now_us / 1e6, self._stations.__contains__)
                self._routable = now_us // _SLICE_US, nodes
            self._stations[node].send(
                self._tally.new_payload(node, self._room, node in self._routable[1])
            )
        self.medium.at(now_us + interval_us, partial(self._originate, node, interval_us, end_us))

    def _at_rsu(self, frame: Frame) -> None:
        if not frame.broadcast:
            self._tally.arrived(frame.payload, frame.trail)
        self._host.hear(frame._replace(trail=Trail(())), self.medium.now_us / 1e6)
