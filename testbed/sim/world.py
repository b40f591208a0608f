"""A whole simulated network: nodes that come and go, their traffic, and the RSUs."""

import random
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache, partial
from itertools import count, pairwise
from pathlib import Path
from typing import Any, Protocol

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.common.worker import Worker
from rsu_decoder.firmware_image.sources import APP_FILE, CONFIG_FILE, node_image
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import FAST_RSU_BAUD, line_baud, wanted_settings
from testbed.air import AirFrame
from testbed.peripherals.wiring import read_wiring
from testbed.sim.attacks import Attacks
from testbed.sim.engines import ChildEngine, Engine, LocalEngine
from testbed.sim.medium import Medium, TracedFrame
from testbed.sim.rsu import Rsu
from testbed.sim.scenario import Scenario
from testbed.sim.station import Station
from testbed.sim.tally import CAUSES, Standing, Tally, Trail
from testbed.topology.model import Topology, hops_to_rsu

MAX_COMPUTING_S = 10  # of real time

_SECOND_US = 1_000_000
_SLICE_US = 100_000
_DRAIN_US = 15 * _SECOND_US  # longer than a relay keeps a packet waiting
_DAY_MS = 86_400_000
_READINGS_APP = b"import _board, _driver\ndef setup(node): _driver.send_readings(_board, node)\n"
_QUIET_APP = b"def setup(node): pass\n"
_SET_SINCE_OLDER_FIRMWARE = ("RN", "CA")


class Host(Protocol):
    """What becomes of the packets that the RSUs' daemons read."""

    def hear(self, rsu: int, frame: TracedFrame, time_s: float) -> None: ...

    def pass_time(self, time_s: float) -> None: ...

    def finish(self) -> None:
        """Return once every packet heard has its record."""


class World:
    """A context manager. After `connect`, `play` runs the whole scenario, and `run` a part of it.

    Entering it flashes the nodes, so what is wrong with them is known before any output is opened.
    `speed` is virtual seconds per real one; None for as fast as possible.
    """

    def __init__(
        self,
        network: Network,
        topology: Topology,
        scenario: Scenario,
        tally: Tally,
        *,
        speed: float | None = None,
    ) -> None:
        self.network, self.scenario = network, scenario
        self.medium = Medium(
            network,
            topology,
            scenario.seed,
            scenario.radio,
            scenario.at_settings,
            scenario.cpu_speed,
            tally,
        )
        self.nodes: dict[int, Station] = {}
        self.rsus = [self._make_rsu(index) for index in range(topology.rsus)]
        self._tally, self._speed = tally, speed
        self._attacks = Attacks(network)
        self._wiring = read_wiring(network.folder)
        self._due = time.monotonic()
        self._retired: set[int] = set()
        self._hops: dict[int, int] = {}
        self._hops_step: int | None = None  # the slice of time that `_hops` is for
        self._numbers = count(1)
        self._has_own_apps = bool(scenario.apps or network.settings.apps)
        self._shares: dict[int, tuple[float, float]] = {}

    def __enter__(self) -> "World":
        self._overseer = Worker("simulation", self._end_endless_loops)
        try:
            self._schedule()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._overseer.stop()
        for station in self.nodes.values():
            station.close()

    def connect(self, host: Host, on_air: Callable[[AirFrame], object] | None = None) -> None:
        self._host, self.medium.air.watch = host, on_air

    @property
    def now_s(self) -> float:
        return self.medium.now_us / 1e6

    def at(self, time_s: float, action: Callable[..., object], *args: Any) -> None:
        self.medium.at(round(time_s * 1e6), action, *args)

    def run(self, until_s: float) -> None:
        self._run(round(until_s * 1e6))

    def play(self, progress: Progress = silent) -> None:
        medium, end_us = self.medium, round(self.scenario.duration_s * 1e6)
        if self.scenario.paths:
            self._send_along_paths(progress)
            return
        for station in self.nodes.values():  # the rest of the run is for the packets under way
            medium.at(end_us + _SLICE_US, setattr, station, "is_muted", True)
        while medium.now_us < end_us + _DRAIN_US:
            self._run(medium.now_us + _SECOND_US)
            progress("simulating", min(medium.now_us, end_us) // _SECOND_US, end_us // _SECOND_US)
        self._await_replays()

    def summary(self) -> dict[str, Any]:
        self._host.finish()
        if not self._shares:
            self._read_meters()
        traffic = (
            "data_frames data_bytes control_frames control_bytes probe_frames "
            "other_frames other_bytes"
        )
        leaves = self.network.settings.node.leaves
        counts = self._tally.summary()
        return {
            **counts,
            "why_none": None if counts["delivered"] else self._why_none(counts),
            "interpreter": "micropython" if self.scenario.micropython else "cpython",
            "radio": vars(self.scenario.radio),
            "rsu_baud": round(self._baud(0)),
            "virtual_s": round(self.now_s, 3),
            **{name: self.medium.traffic[name] for name in traffic.split()},
            "awake_share": {node: round(pair[0], 6) for node, pair in self._shares.items()},
            "battery_days": {
                node: round(self.scenario.power.battery_days(*pair), 1)
                for node, pair in self._shares.items()
                if node in leaves
            },
            "errors": self._errors(),
            "attackers": {
                node: attack._asdict()
                | {"relayed": self._attacks.relayed[node], "attacked": self._attacks.attacked[node]}
                for node, attack in self.scenario.attackers.items()
            },
        }

    # Setting up.

    def _schedule(self) -> None:
        scenario = self.scenario
        for index, rsu in enumerate(self.rsus):
            phase_s = index and self.medium.rng.uniform(0, self.network.settings.routing.beacon_s)
            self.at(phase_s, partial(rsu.start, speaks=not scenario.paths))
        if scenario.paths:
            return
        for time_s, node, on in self.medium.topology.switches():
            if time_s <= scenario.duration_s:
                self._station(node)
                self.at(time_s, self._switch, node, on)
        for node, time_s in scenario.off:
            self.at(time_s, self._retire, node)
        for node, time_s in scenario.resets:
            self.at(time_s, self._station(node).reset)
        for stop in scenario.daemon_stops:
            self.at(stop.at_s, partial(self.rsus[stop.rsu].stop, clean=stop.clean))
            self.at(stop.at_s + stop.for_s, self.rsus[stop.rsu].start)
        for station in self.nodes.values():
            self.at(scenario.settle_s, station.meter.restart)
        self.at(scenario.duration_s, self._read_meters)

    def _baud(self, index: int) -> int:
        """An RSU that has not been flashed gets the rate that the flasher tries first."""
        address, network = self.medium.addresses[-index], self.network
        is_flashed = address in network.rsu_addresses
        return self.scenario.rsu_baud or (
            line_baud(network, address) if is_flashed else FAST_RSU_BAUD
        )

    def _make_rsu(self, index: int) -> Rsu:
        def on_read(frame: TracedFrame) -> None:
            self._host.hear(index, frame._replace(trail=Trail(())), self.now_s)

        scenario = self.scenario
        clock_s = scenario.clocks_s[index] if scenario.clocks_s else 0.0
        baud, adapter_ms = self._baud(index), scenario.adapter_ms
        return Rsu(self.medium, index, on_read, baud=baud, adapter_ms=adapter_ms, clock_s=clock_s)

    def _station(self, node: int) -> Station:
        if node in self.nodes:
            return self.nodes[node]
        scenario, settings = self.scenario, None
        if node in scenario.firmware:
            wanted = wanted_settings(self.network, node).items()
            settings = {k: v for k, v in wanted if k not in _SET_SINCE_OLDER_FIRMWARE}
        station = self.nodes[node] = Station(
            self.medium,
            node,
            self._engine(node),
            told=bool(scenario.paths),
            settings=settings,
            wiring=self._wiring(node),
            power=scenario.power,
        )
        if not scenario.paths:
            station.standing, station.next_reading = self._standing, self._readings(node)
        if node in scenario.attackers:
            station.tamper = self._attacks.tamper(scenario.attackers[node])
        return station

    def _engine(self, node: int) -> Engine:
        scenario, seed = self.scenario, self.medium.rng.getrandbits(32)
        app = scenario.apps[node].encode() if node in scenario.apps else self.network.app(node)
        config = self.network.node_config(node)
        config.leaf &= not scenario.paths  # a told node must be there to take its orders
        image = node_image(config, app)
        is_source = scenario.sources is None or node in scenario.sources
        if scenario.paths or not is_source:
            image[APP_FILE] = _QUIET_APP
        elif app is None and scenario.interval_s:
            image[APP_FILE] = _READINGS_APP
        if node in scenario.firmware:
            own = {name: image[name] for name in (CONFIG_FILE, APP_FILE)}
            return LocalEngine({**_firmware_in(scenario.firmware[node]), **own}, seed)
        if scenario.micropython:
            try:
                return ChildEngine(image, seed, scenario.micropython)
            except InputError as error:  # it does not compile
                raise InputError(f"{self._app_name(node)}: {error}") from None
        return LocalEngine(image, seed)

    # Traffic.

    def _payload(self) -> bytes:
        """The packet's number in the run."""
        size, number = self.scenario.payload_bytes, b"%d" % next(self._numbers)
        if size is None:
            return number[-self.network.shared_config.max_payload :]
        return number.rjust(size)[len(number.rjust(size)) - size :]

    def _readings(self, node: int) -> Callable[[int], tuple[bytes | None, int]]:
        """One node's schedule: from the end of settling, at a phase of its own or at random."""
        scenario = self.scenario
        rng = random.Random(f"{scenario.seed}/{node}")  # the same traffic, whatever else differs
        interval_us, end_us = 1e6 * (scenario.interval_s or 1), 1e6 * scenario.duration_s
        due_us = 1e6 * scenario.settle_s + rng.uniform(0, interval_us)
        boots = 0

        def gap_us() -> float:
            return rng.expovariate(1 / interval_us) if scenario.poisson else interval_us

        def next_reading(now_us: int) -> tuple[bytes | None, int]:
            nonlocal due_us, boots
            if boots != self.nodes[node].boots:  # what fell due while it was off is not made up
                boots = self.nodes[node].boots
                while due_us < now_us:
                    due_us += gap_us()
            payload = None
            if due_us < min(now_us + 1000, end_us):
                payload, due_us = self._payload(), due_us + gap_us()
            pause_ms = -int((now_us - due_us) // 1000) if due_us < end_us else _DAY_MS
            return payload, max(0, min(pause_ms, _DAY_MS))

        return next_reading

    def _send_along_paths(self, progress: Progress) -> None:
        """One packet at a time, with each node told its next hop."""
        paths, medium = self.scenario.paths, self.medium
        for done, path in enumerate(paths):
            progress("simulating", done, len(paths))
            stations = [self._station(node) for node in path[:-1]]
            for station, (_, neighbour) in zip(stations, pairwise(path), strict=True):
                station.route(neighbour)
                station.power(True)
            self._await_rest(stations)  # some may have to boot
            stations[0].send(self._payload())
            self._run(medium.now_us + _SLICE_US)
            self._await_rest(stations)
            self._await_replays()

    def _await_rest(self, stations: list[Station]) -> None:
        """A send that has failed is tried again within a second."""
        medium, end_us = self.medium, self.medium.now_us + _DRAIN_US
        while medium.now_us < end_us and (
            medium.now_us < medium.failed_at_us + _SECOND_US
            or not all(station.is_at_rest for station in stations)
        ):
            self._run(medium.now_us + _SLICE_US)

    def _await_replays(self) -> None:
        if any(attack.kind == "replay" for attack in self.scenario.attackers.values()):
            self._run(self.medium.now_us + self._attacks.replay_delay_us + _SECOND_US)

    def _standing(self, node: int) -> Standing:
        medium = self.medium
        step = medium.now_us // _SLICE_US if medium.topology.moves else 0
        if step != self._hops_step:
            self._hops, self._hops_step = self._hops_to_rsu(), step
        if node not in self._hops:
            return "no_two_way_route"
        is_near = self._hops[node] <= self.network.settings.max_hops
        return "routable" if is_near else "beyond_max_hops"

    def _hops_to_rsu(self) -> dict[int, int]:
        """A leaf ends a route, and is part of no other."""
        topology, leaves = self.medium.topology, self.network.settings.node.leaves
        on = {node for node, station in self.nodes.items() if station.is_on}
        rsus = {-index for index, rsu in enumerate(self.rsus) if rsu.radio.is_on}
        relays = hops_to_rsu(topology, self.now_s, on.difference(leaves) | rsus)
        hops = dict(relays)
        for leaf in on.intersection(leaves):
            near = [other for other in topology.reach(leaf, self.now_s) if other in relays]
            if parents := [relays[n] for n in near if leaf in topology.reach(n, self.now_s)]:
                hops[leaf] = min(parents) + 1
        return hops

    # Events.

    def _run(self, until_us: int) -> None:
        medium = self.medium
        while self._speed and medium.now_us < until_us:
            start_us = medium.now_us
            medium.run(min(start_us + _SLICE_US, until_us))
            self._host.pass_time(self.now_s)
            self._due += (medium.now_us - start_us) / 1e6 / self._speed
            self._due = max(self._due, time.monotonic())
            time.sleep(max(0.0, self._due - time.monotonic()))
        medium.run(until_us)
        self._host.pass_time(self.now_s)

    def _switch(self, node: int, on: bool) -> None:
        self._hops_step = None
        self.nodes[node].power(on and node not in self._retired)

    def _retire(self, node: int) -> None:
        self._retired.add(node)
        self._tally.note_switch_off()
        if node in self.nodes:
            self._switch(node, False)
        elif node <= wire.RSU:
            self._hops_step = None
            self.rsus[-node].switch_off()

    def _read_meters(self) -> None:
        shares = {node: station.meter.shares() for node, station in sorted(self.nodes.items())}
        self._shares = {node: pair for node, pair in shares.items() if pair}

    def _end_endless_loops(self, worker: Worker) -> None:
        """Virtual time stands still while a program computes, so no watchdog would end one."""
        before, still_s = None, 0
        while self._has_own_apps and worker.sleep(1):
            stations = list(self.nodes.values())
            now = next(((one, one.computation) for one in stations if one.computation), None)
            before, still_s = now, still_s + 1 if now == before else 0
            if now and still_s == MAX_COMPUTING_S:
                now[0].abort()

    def _why_none(self, counts: dict[str, Any]) -> str:
        """Why nothing was delivered."""
        scenario = self.scenario
        if not scenario.paths and (why := self.medium.topology.why_cut_off(scenario.duration_s)):
            return why
        if counts["sent"]:
            if not any(rsu.radio.is_on for rsu in self.rsus):
                return "every RSU was switched off; switch it off later"
            return f"most packets were lost in this way: {CAUSES[next(iter(counts['lost']))]}"
        if self._errors():
            return "no application sent anything, and one raised an exception; correct that"
        if not any(station.is_on for station in self.nodes.values()):
            return "no node was on when its first packet was due"
        if self._has_own_apps or not scenario.interval_s:
            return f"no application called node.send in {scenario.duration_s:g} s; run for longer"
        if scenario.settle_s >= scenario.duration_s:
            return f"the run ends before sending starts, at {scenario.settle_s:g} s; run for longer"
        return (
            f"each node sends every {scenario.interval_s:g} s, and none had its turn; "
            "run for longer, or shorten the interval"
        )

    def _app_name(self, node: int) -> str:
        path = node not in self.scenario.apps and self.network.app_path(node)
        return str(path or Path(APP_FILE).name)

    def _errors(self) -> list[dict[str, Any]]:
        """The same exception on several nodes is one entry."""
        counts: Counter[tuple[str, int, str]] = Counter()
        nodes: dict[tuple[str, int, str], list[int]] = {}
        for node, station in sorted(self.nodes.items()):
            for (file, line, text), times in station.errors.items():
                key = self._app_name(node) if file == Path(APP_FILE).name else file, line, text
                counts[key] += times
                nodes.setdefault(key, []).append(node)
        return [
            {"file": key[0], "line": key[1], "error": key[2], "count": times, "nodes": nodes[key]}
            for key, times in counts.most_common()
        ]


@cache
def _firmware_in(folder: Path) -> Mapping[str, bytes]:
    """`folder` is the node_firmware of another release."""
    return {
        f"lib/node_firmware/{path.relative_to(folder).as_posix()}": path.read_bytes()
        for path in folder.rglob("*.py")
    }
