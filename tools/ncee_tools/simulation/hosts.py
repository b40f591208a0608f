"""The RSUs' computers in a simulation. Both kinds are given serial bytes, and nothing else."""

import argparse
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO

from ncee_tools import daemon_flags
from rsu_decoder.daemon.daemon import Daemon
from rsu_decoder.daemon.sink import Sink
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.stream import StreamDecoder
from testbed.sim.medium import TracedFrame
from testbed.sim.pipelines import Pipelines
from testbed.sim.scenario import Scenario
from testbed.sim.tally import Tally
from testbed.sim.world import Host
from testbed.topology.model import Topology

_MAX_AHEAD = 256  # packets; virtual time waits for the daemon rather than overrun its queue


class _VirtualTimeHost:
    """The daemon's pipeline, called in step with the simulator, so that a run repeats exactly."""

    def __init__(self, epoch_s: float) -> None:
        self._epoch_s = self.now_s = epoch_s

    def connect(self, sink: Sink, pipelines: Pipelines) -> None:
        self._sink, self._pipelines = sink, pipelines

    def hear(self, rsu: int, frame: TracedFrame, time_s: float) -> None:
        self._pipelines.hear(rsu, frame, self._epoch_s + time_s)

    def pass_time(self, time_s: float) -> None:
        self.now_s = self._epoch_s + time_s
        self._sink.publish(*self._pipelines.take())

    def finish(self) -> None:
        self._pipelines.flush(self.now_s)
        self._sink.publish(*self._pipelines.take())


class _SerialHost:
    """The daemon itself, reading a pty."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._progress = threading.Condition()

    @contextmanager
    def connect(
        self, sink: Sink, args: argparse.Namespace, capture: BinaryIO | None
    ) -> Iterator[None]:
        from testbed.virtual_xbee.rsu import rsu_on_pty

        options = {"algorithm": args.algorithm, "list_size": args.list_size, "capture": capture}
        with (
            rsu_on_pty(sink.network) as self._radio,
            Daemon(sink, self._radio.port, **options) as self._daemon,
        ):
            yield

    def hear(self, rsu: int, frame: TracedFrame, time_s: float) -> None:
        self._catch_up(_MAX_AHEAD)
        self._radio.hear(frame.sender, frame.payload, frame.rssi_dbm)

    def pass_time(self, time_s: float) -> None:
        self._daemon.check()

    def finish(self) -> None:
        self._catch_up(0)

    def on_record(self, record: Record) -> None:
        self._tally.check(record)
        with self._progress:
            self._progress.notify()

    def _catch_up(self, most: int) -> None:
        with self._progress:
            while self._tally.waiting > most:
                self._daemon.check()
                self._progress.wait(0.2)


@contextmanager
def open_host(
    network: Network,
    topology: Topology,
    scenario: Scenario,
    args: argparse.Namespace,
    tally: Tally,
    epoch_s: float,
    *,
    serial: bool,
) -> Iterator[tuple[Host, Sink]]:
    """`args` has the output and algorithm flags. The records are stored in the network's sim.db."""
    outputs = daemon_flags.outputs(args)
    StreamDecoder(network, args.algorithm, args.list_size)  # refuse before anything is replaced
    is_fixed = not (scenario.paths or topology.moves)
    nodes = {node for _, node, _ in topology.switches()} if is_fixed else None
    new_sink = partial(Sink, network, outputs, simulated=True, simulated_nodes=nodes)
    with daemon_flags.capture_file(args, network) as capture:
        if serial:
            over_pty = _SerialHost(tally)
            with (
                new_sink(on_record=over_pty.on_record) as sink,
                over_pty.connect(sink, args, capture),
            ):
                yield over_pty, sink
        else:
            host = _VirtualTimeHost(epoch_s)
            with new_sink(clock=lambda: host.now_s, on_record=tally.check) as sink:
                clocks_s = scenario.clocks_s or [0.0] * topology.rsus
                options = sink.guard, args.algorithm, args.list_size, capture
                host.connect(sink, Pipelines(network, clocks_s, *options))
                yield host, sink
