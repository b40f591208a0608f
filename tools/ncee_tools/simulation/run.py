"""Runs a scenario against the daemon, and reports it."""

import argparse
import contextlib
import logging
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ncee_tools import console
from ncee_tools.simulation.hosts import open_host
from ncee_tools.simulation.report import summary_text
from rsu_decoder.blame.stored import stored_findings
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.common.waiting import wait_until_interrupted
from rsu_decoder.network.network import Network
from rsu_decoder.store.database import SIMULATION_FILE
from rsu_decoder.store.query import Filter
from testbed.sim.attacks import Attack
from testbed.sim.tally import Tally
from testbed.sim.world import World
from testbed.topology.model import Topology

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Scenario:
    topology: Topology
    play: Callable[[World, Progress], None]
    micropython: str | None
    over_pty: bool
    """A pty runs on the wall's clock, so what depends on time, or must repeat, goes without."""
    speed: float | None = None
    attackers: Mapping[int, Attack] = field(default_factory=dict)
    clocks_s: Sequence[float] = ()
    hide_failures: bool = False
    numbering: Mapping[str, int] = field(default_factory=dict)
    """The id of each node that the file calls otherwise."""


def simulate(
    network: Network,
    scenario: Scenario,
    args: argparse.Namespace,
    on_summary: Callable[[dict[str, Any]], None] | None = None,
) -> None:
    tally = Tally()
    # A bar and records on one terminal would write over each other.
    shows_records = not args.quiet and sys.stdout.isatty()
    clocks_s = scenario.clocks_s or [0.0] * scenario.topology.rsus
    serial = scenario.over_pty and os.name == "posix"
    with open_host(network, args, tally, clocks_s, serial=serial) as host:
        world = World(
            network,
            scenario.topology,
            host,
            tally,
            seed=args.seed,
            micropython=scenario.micropython,
            attackers=scenario.attackers,
            clocks_s=clocks_s,
            hide_failures=scenario.hide_failures,
            speed=scenario.speed,
        )
        with world, console.progress() as progress:
            scenario.play(world, silent if shows_records else progress)
            summary = world.summary()
        summary["numbering"] = scenario.numbering
        # Packets sent along given paths keep no schedule, so their silences mean nothing.
        is_judged = scenario.attackers or summary["control_frames"]
        found = (
            stored_findings(network.folder / SIMULATION_FILE, network, Filter())
            if is_judged
            else []
        )
        summary["findings"] = [finding.to_json() for finding in found]
        for node, attack in summary["attackers"].items():
            attack["named"] = any(node in finding.nodes for finding in found)
        if on_summary:
            on_summary(summary)
        gap = "" if args.quiet or args.json else "\n"
        stream = sys.stderr if args.json else sys.stdout
        print(gap + summary_text(summary, network), file=stream, flush=True)
        if args.web:
            with contextlib.suppress(KeyboardInterrupt):
                _log.info("the run is over; the map stays until Ctrl-C")
                wait_until_interrupted()
