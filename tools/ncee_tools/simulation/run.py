"""Runs a scenario against the daemon's database and outputs, and reports it."""

import argparse
import csv
import io
import json
import logging
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ncee_tools import console
from ncee_tools.simulation.hosts import open_host
from ncee_tools.simulation.report import summary_text
from rsu_decoder.blame.stored import stored_findings
from rsu_decoder.common.files import process_lock, replace_file
from rsu_decoder.common.progress import silent
from rsu_decoder.common.waiting import wait_until_interrupted
from rsu_decoder.daemon.sink import Sink
from rsu_decoder.network.network import Network
from rsu_decoder.store.query import Filter
from testbed import pcap
from testbed.air import AirFrame
from testbed.sim.scenario import Scenario
from testbed.sim.tally import COLUMNS, SentPacket, Tally
from testbed.sim.world import World
from testbed.topology.model import Topology, rsu_name

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PlannedRun:
    topology: Topology
    scenario: Scenario
    over_pty: bool = False
    """A pty runs on the wall's clock, so what depends on time, or must repeat, goes without."""
    speed: float | None = None
    starts_now: bool = False
    """Otherwise records' times count from 0, so that a run repeats exactly."""
    numbering: Mapping[str, int] = field(default_factory=dict)
    """The id of each node that the file calls otherwise."""
    summary_file: Path | None = None
    packets_file: Path | None = None
    pcap_file: Path | None = None


def run_and_report(network: Network, run: PlannedRun, args: argparse.Namespace) -> None:
    """`args` has the daemon's output and algorithm flags."""
    scenario, topology = run.scenario, run.topology
    scenario.check(network, topology)
    tally = Tally(keeps_packets=bool(run.packets_file))
    busy = (
        f"another simulation is using {network.folder}; "
        "wait for it, or give this one its own copy of the folder"
    )
    with ExitStack() as stack:
        stack.enter_context(process_lock(network.folder / ".sim-lock", busy))
        with ExitStack() as running:
            world = running.enter_context(
                World(network, topology, scenario, tally, speed=run.speed)
            )
            serial = run.over_pty and os.name == "posix"
            epoch_s = time.time() if run.starts_now else 0.0
            host, sink = stack.enter_context(
                open_host(network, topology, scenario, args, tally, epoch_s, serial=serial)
            )
            world.connect(host, running.enter_context(_air_capture(run.pcap_file, network)))
            progress = running.enter_context(console.progress())
            _show_rsus(world, sink)
            # A bar and records on one terminal would write over each other.
            world.play(silent if not args.quiet and sys.stdout.isatty() else progress)
            summary = world.summary() | {"numbering": run.numbering}
        _add_findings(summary, scenario, sink)
        if run.summary_file:
            replace_file(run.summary_file, json.dumps(summary, indent=1).encode() + b"\n")
        if run.packets_file:
            replace_file(run.packets_file, _as_csv(tally.packets))
        sink.end()
        gap = "" if args.quiet or args.json else "\n"
        stream = sys.stderr if args.json else sys.stdout
        print(gap + summary_text(summary, network), file=stream, flush=True)
        if args.web:
            with suppress(KeyboardInterrupt):
                _log.info("the run is over; the map stays until Ctrl-C")
                wait_until_interrupted()


@contextmanager
def _air_capture(
    path: Path | None, network: Network
) -> Iterator[Callable[[AirFrame], None] | None]:
    if path is None:
        yield None
        return
    with path.open("wb") as file:
        capture = pcap.AirCapture(file, network.settings.radio.pan_id)

        def write(frame: AirFrame) -> None:
            time_us, sender, destination, mac_seq, payload = frame
            if payload is None:
                capture.ack(time_us, mac_seq)
            else:
                capture.frame(time_us, sender, destination, mac_seq, payload)

        yield write
    command = ["wireshark", "-X", f"lua_script:{pcap.DISSECTOR}", str(path)]
    _log.info("open the frames with: %s", shlex.join(command))


def _show_rsus(world: World, sink: Sink) -> None:
    """Tell the map which RSUs there are, and when each is switched off."""

    def show() -> None:
        troubles = [None if rsu.radio.is_on else "is offline" for rsu in world.rsus]
        if troubles != [None]:
            sink.show_rsus({rsu_name(index): trouble for index, trouble in enumerate(troubles)})

    show()
    for _, time_s in world.scenario.off:
        world.at(time_s, show)


def _add_findings(summary: dict[str, Any], scenario: Scenario, sink: Sink) -> None:
    # Packets sent along given paths keep no schedule, so their silences mean nothing.
    is_judged = scenario.attackers or not scenario.paths
    found = stored_findings(sink.database, sink.network, Filter()) if is_judged else []
    summary["findings"] = [finding.to_json() for finding in found]
    for node, attack in summary["attackers"].items():
        attack["named"] = any(node in finding.nodes for finding in found)


def _as_csv(packets: list[SentPacket]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
    writer.writeheader()
    for packet in packets:
        writer.writerow(packet.row() | {"path": " ".join(map(str, packet.path))})
    return text.getvalue().encode()
