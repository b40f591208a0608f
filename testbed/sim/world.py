"""A whole simulated network: nodes that come and go, their traffic, and the RSUs' radios."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

from node_firmware import wire
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.beacons import RootBeacons
from rsu_decoder.recovery.result import NodePath
from testbed import air
from testbed.sim.attacks import Attack, Attacks
from testbed.sim.medium import Frame, Medium, Trail, is_beacon
from testbed.sim.station import Station
from testbed.sim.tally import Standing, Tally
from testbed.topology.model import Topology, hops_to_rsu

_SECOND_US = 1_000_000
_SLICE_US = 100_000
_DRAIN_US = 15 * _SECOND_US  # longer than a relay keeps a packet waiting


class Host(Protocol):
    """The RSUs' computers, each at the other end of its radio's serial line."""

    def hear(self, rsu: int, frame: Frame, time_s: float) -> None: ...

    def pass_time(self, time_s: float) -> None: ...

    def finish(self) -> None:
        """Return once every packet heard has its record."""


class World:
    """`speed` is virtual seconds per real one; None for as fast as possible.

    `clocks_s` says how far ahead each RSU's clock is.
    """

    def __init__(
        self,
        network: Network,
        topology: Topology,
        host: Host,
        tally: Tally,
        *,
        seed: int,
        micropython: str | None,
        attackers: Mapping[int, Attack] | None = None,
        clocks_s: Sequence[float] = (),
        hide_failures: bool = False,
        make_station: Callable[..., Station] = Station,
        speed: float | None = None,
    ) -> None:
        self.medium = Medium(network, topology, seed)
        self._network = network
        self._host = host
        self._tally = tally
        self._micropython = micropython
        self._attackers = attackers or {}
        self._attacks = Attacks(network)
        self._make_station = partial(make_station, hide_failures=hide_failures)
        self._clocks_s = clocks_s or [0.0] * topology.rsus
        self._beacons = [RootBeacons(network) for _ in range(topology.rsus)]
        self._speed = speed
        self._due = time.monotonic()
        self._stations: dict[int, Station] = {}
        self._retired: set[int] = set()
        self._node_counters: Counter[str] = Counter()
        self._hops: dict[int, int] = {}
        self._hops_step: int | None = None  # the slice of time that `_hops` is for
        self._room = network.shared_config.max_payload
        for rsu in range(topology.rsus):
            self.medium.listeners[-rsu] = partial(self._at_rsu, rsu)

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
            self._stations[path[0]].send(self._tally.new_payload(path[0], self._room, "routable"))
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

        `off` has the radios of nodes or RSUs to switch off, and when.
        """
        medium = self.medium
        end_us, interval_us = round(duration_s * 1e6), round(interval_s * 1e6)
        for time_s, node, on in medium.topology.switches():
            if time_s <= duration_s:
                medium.at(round(time_s * 1e6), partial(self._switch, node, on))
        for node, time_s in off:
            medium.at(round(time_s * 1e6), partial(self._retire, node))
        for rsu, beacons in enumerate(self._beacons):
            phase_us = rsu and medium.rng.randrange(round(beacons.interval_s * 1e6))
            medium.at(phase_us, partial(self._beacon, rsu))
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
        traffic = ("data_frames", "data_bytes", "control_frames", "control_bytes", "probe_frames")
        return {
            **self._tally.summary(),
            "interpreter": "micropython" if self._micropython else "cpython",
            "virtual_s": round(self.medium.now_us / 1e6, 3),
            **{name: self.medium.traffic[name] for name in traffic},
            "node_counters": dict(sorted((+counters).items())),
            "attackers": {
                node: attack._asdict()
                | {"relayed": self._attacks.relayed[node], "attacked": self._attacks.attacked[node]}
                for node, attack in self._attackers.items()
            },
        }

    def _await_replays(self) -> None:
        if any(attack.kind == "replay" for attack in self._attackers.values()):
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
        self._hops_step = None
        if on and node not in self._stations and node not in self._retired:
            config = self._network.node_config(node)
            station = self._make_station(self.medium, config, self._micropython, told=told)
            if node in self._attackers:
                station.tamper = self._attacks.tamper(self._attackers[node])
            self._stations[node] = station
        elif not on and node in self._stations:
            self._node_counters.update(self._stations[node].counters())
            self._stations.pop(node).close()

    def _retire(self, node: int) -> None:
        self._switch(node, False)
        self.medium.listeners.pop(node, None)  # an RSU has no station
        self._retired.add(node)
        self._tally.note_switch_off()

    def _beacon(self, rsu: int) -> None:
        now_us, beacons = self.medium.now_us, self._beacons[rsu]
        if -rsu not in self._retired:
            beacon = beacons.next(now_us / 1e6 + self._clocks_s[rsu])
            self.medium.send(-rsu, air.BROADCAST, beacon, now_us, Trail((wire.RSU,)))
            self.medium.at(now_us + round(beacons.interval_s * 1e6), partial(self._beacon, rsu))

    def _originate(self, node: int, interval_us: int, end_us: int) -> None:
        now_us = self.medium.now_us
        if now_us >= end_us:
            return
        if station := self._stations.get(node):
            station.send(self._tally.new_payload(node, self._room, self._standing(node)))
        self.medium.at(now_us + interval_us, partial(self._originate, node, interval_us, end_us))

    def _standing(self, node: int) -> Standing:
        medium = self.medium
        step = medium.now_us // _SLICE_US if medium.topology.moves else 0
        if step != self._hops_step:
            self._hops = hops_to_rsu(medium.topology, medium.now_us / 1e6, medium.listeners)
            self._hops_step = step
        if node not in self._hops:
            return "no_two_way_route"
        is_near = self._hops[node] <= self._network.settings.max_hops
        return "routable" if is_near else "beyond_max_hops"

    def _at_rsu(self, rsu: int, frame: Frame) -> None:
        if is_beacon(frame.payload):
            self._beacons[rsu].hear(frame.payload)
        else:
            self._tally.arrived(frame.payload, frame.trail)
        self._host.hear(rsu, frame._replace(trail=Trail(())), self.medium.now_us / 1e6)
