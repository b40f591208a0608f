"""One routed run within this process, with no database or output: for tests and benches."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from testbed.sim.attacks import Attack
from testbed.sim.medium import Frame
from testbed.sim.pipelines import Pipelines
from testbed.sim.station import Station
from testbed.sim.tally import Tally
from testbed.sim.world import World
from testbed.topology.model import Topology


class Trial(NamedTuple):
    records: list[Record]
    reports: list[Report]
    summary: dict[str, Any]


def run_trial(
    network: Network,
    topology: Topology,
    *,
    duration_s: float,
    seed: int = 0,
    interval_s: float = 10.0,
    settle_s: float = 60.0,
    off: Sequence[tuple[int, float]] = (),
    attackers: Mapping[int, Attack] | None = None,
    clocks_s: Sequence[float] = (),
    hide_failures: bool = False,
    micropython: str | None = None,
    make_station: Callable[..., Station] = Station,
) -> Trial:
    """The arguments are World's and its run_routed's."""
    tally = Tally()
    clocks_s = clocks_s or [0.0] * topology.rsus
    host = _Memory(Pipelines(network, clocks_s), tally)
    with World(
        network,
        topology,
        host,
        tally,
        seed=seed,
        micropython=micropython,
        attackers=attackers,
        clocks_s=clocks_s,
        hide_failures=hide_failures,
        make_station=make_station,
    ) as world:
        world.run_routed(duration_s, interval_s, settle_s, off)
        return Trial(host.records, host.reports, world.summary())


class _Memory:
    """A Host that keeps everything."""

    def __init__(self, pipelines: Pipelines, tally: Tally) -> None:
        self.records: list[Record] = []
        self.reports: list[Report] = []
        self._pipelines, self._tally = pipelines, tally
        self._now_s = 0.0

    def hear(self, rsu: int, frame: Frame, time_s: float) -> None:
        self._pipelines.hear(rsu, frame, time_s)

    def pass_time(self, time_s: float) -> None:
        self._now_s = time_s
        records, reports = self._pipelines.take()
        for record in records:
            self._tally.check(record)
        self.records += records
        self.reports += reports

    def finish(self) -> None:
        self._pipelines.flush(self._now_s)
        self.pass_time(self._now_s)
