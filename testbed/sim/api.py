"""The simulator for programs. docs/simulator.md describes it, and these names are kept."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.schema import checks_of
from rsu_decoder.network.create import new_network
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import MAX_HOPS, MAX_NODES, Settings
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from rsu_decoder.schemes import SCHEMES
from testbed.air import AirFrame, RadioModel
from testbed.sim.attacks import Attack
from testbed.sim.medium import TracedFrame
from testbed.sim.pipelines import Pipelines
from testbed.sim.power import Power
from testbed.sim.scenario import DaemonStop, Scenario
from testbed.sim.tally import Tally
from testbed.sim.world import World
from testbed.topology.link_file import DEFAULT_PDR, read_links
from testbed.topology.links import LinkTable
from testbed.topology.mobility import Mobility
from testbed.topology.model import Topology
from testbed.topology.movement_file import read_movement
from testbed.topology.numbering import KnownNodes

__all__ = [
    "Attack",
    "DaemonStop",
    "LinkTable",
    "Power",
    "RadioModel",
    "Result",
    "Scenario",
    "make_network",
    "open_network",
    "read_link_table",
    "read_vehicles",
    "simulate",
]


class Result(NamedTuple):
    summary: dict[str, Any]
    """What `ncee sim --summary` writes, without the findings of blame."""
    packets: list[dict[str, Any]]
    """A row for each packet sent, with the columns of `ncee sim --packets`."""
    records: list[Record]
    reports: list[Report]
    outages: list[tuple[float, float]]
    """From when to when an RSU's daemon was not reading."""


class MemoryHost:
    """A Host that keeps everything, and writes no file."""

    def __init__(self, pipelines: Pipelines, tally: Tally) -> None:
        self.records: list[Record] = []
        self.reports: list[Report] = []
        self.listeners: list[Callable[[int, Record], object]] = []
        """Each gets every record, a report's too, as soon as it is read, with its RSU's index."""
        self._pipelines, self._tally = pipelines, tally
        self._now_s = 0.0

    def hear(self, rsu: int, frame: TracedFrame, time_s: float) -> None:
        self._pipelines.hear(rsu, frame, time_s)
        for record in self._take():
            for listener in self.listeners:
                listener(rsu, record)

    def pass_time(self, time_s: float) -> None:
        self._now_s = time_s

    def finish(self) -> None:
        self._pipelines.flush(self._now_s)
        self._take()

    def _take(self) -> list[Record]:
        records, reports = self._pipelines.take()
        for record in records:
            self._tally.check(record)
        self.records += records
        self.reports += reports
        return records + [report.record for report in reports]


def open_network(folder: str | os.PathLike[str]) -> Network:
    """A folder that `ncee init` made. A simulation from Python writes nothing to it."""
    return Network.open(folder)


def make_network(
    nodes: int,
    max_hops: int,
    scheme: str = "ncee",
    seed: int = 0,
    *,
    seal: str = "source",
    **sizes: Any,
) -> Network:
    """As `ncee init` would make it, but in memory. `sizes` are the scheme's, such as `symbols`."""
    if scheme not in SCHEMES:
        raise InputError(f"there is no scheme {scheme!r}; give one of {', '.join(SCHEMES)}")
    if seal not in wire.SEALS:
        raise InputError(f"there is no seal {seal!r}; give one of {', '.join(wire.SEALS)}")
    if not (2 <= nodes <= MAX_NODES and 1 <= max_hops <= MAX_HOPS):
        raise InputError(f"give 2 to {MAX_NODES} nodes, and 1 to {MAX_HOPS} hops")
    checks = checks_of(SCHEMES[scheme])
    for name, value in sizes.items():
        if name not in checks:
            raise InputError(f"{scheme} has no {name}; it takes {', '.join(checks) or 'no size'}")
        try:
            checks[name](value)
        except ValueError as error:
            raise InputError(f"{name} {error}") from None
    hops = min(max_hops, nodes - 1)
    sized = SCHEMES[scheme].sized(nodes, hops, **sizes)
    return new_network(Settings(nodes, hops, scheme=sized, seal=seal), seed)


def read_link_table(
    path: str | os.PathLike[str],
    network: Network,
    *,
    root: str | None = None,
    undirected: bool = False,
) -> LinkTable:
    """Any file that `ncee sim --links` reads."""
    known = KnownNodes(network.settings.nodes, network.settings.names, root)
    return read_links(Path(path), known, undirected=undirected).table


def read_vehicles(
    path: str | os.PathLike[str],
    network: Network,
    range_m: float,
    rsus: Sequence[tuple[float, float]],
    pdr: float = DEFAULT_PDR,
) -> Topology:
    """Any file that `ncee sim --mobility` reads, with the place of each RSU."""
    tracks, _ = read_movement(Path(path), network.settings.nodes)
    return Mobility(tracks, range_m, [complex(*place) for place in rsus], pdr)


def simulate(
    network: Network,
    topology: Topology,
    scenario: Scenario = Scenario(),  # noqa: B008 (frozen)
    *,
    on_air: Callable[[AirFrame], object] | None = None,
) -> Result:
    """Run the firmware and the daemon's pipeline in virtual time. The same seed repeats a run."""
    with open_world(network, topology, scenario, on_air=on_air) as (world, host):
        world.play()
        summary = world.summary()
    rows = [packet.row() for packet in world.medium.tally.packets]
    outages = sorted(outage for rsu in world.rsus for outage in rsu.outages)
    return Result(summary, rows, host.records, host.reports, outages)


@contextmanager
def open_world(
    network: Network,
    topology: Topology,
    scenario: Scenario,
    *,
    on_air: Callable[[AirFrame], object] | None = None,
) -> Iterator[tuple[World, MemoryHost]]:
    """For this project's tests, which move time and meddle with the nodes themselves."""
    scenario.check(network, topology)
    tally = Tally(keeps_packets=True)
    host = MemoryHost(Pipelines(network, scenario.clocks_s or [0.0] * topology.rsus), tally)
    with World(network, topology, scenario, tally) as world:
        world.connect(host, on_air)
        yield world, host
