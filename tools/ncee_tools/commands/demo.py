"""`ncee demo`."""

import argparse
import logging
import tempfile
from pathlib import Path

from ncee_tools import daemon_flags
from rsu_decoder.schemes.ncee import Ncee

EXAMPLE = "ncee demo\nncee demo --web"

_NODES, _MAX_HOPS = 15, 4
# Each node's good link toward the RSU, and the weak ones that some can fall back on.
_GOOD = {1: 0, 2: 0, 3: 0, 4: 1, 5: 1, 6: 3, 7: 3, 8: 4, 9: 4, 10: 4, 11: 7, 12: 8, 13: 9, 14: 11}
_WEAK = {5: 2, 6: 2, 7: 2, 11: 6, 13: 8}
_SETTLE_S, _INTERVAL_S = 6.0, 3.0
_FAILING_RELAY, _FAULTY_RELAY, _DROPPED = 3, 4, 0.4


def add_arguments(parser: argparse.ArgumentParser) -> None:
    daemon_flags.add_output_flags(parser)
    parser.set_defaults(seed=0, algorithm=None, list_size=None)


def run(args: argparse.Namespace) -> None:
    from ncee_tools.simulation.run import PlannedRun, run_and_report
    from rsu_decoder.network.create import create_network
    from rsu_decoder.network.settings import Settings
    from testbed.interpreters.child import find_micropython
    from testbed.sim.attacks import Attack
    from testbed.sim.scenario import Scenario
    from testbed.topology.links import LinkTable

    links = {
        link: pdr
        for pairs, pdr in ((_GOOD, 0.95), (_WEAK, 0.65))
        for pair in pairs.items()
        for link in (pair, pair[::-1])
    }
    # A map is for watching, so it gets a longer, slower run.
    duration_s, speed = (_SETTLE_S + 600, 5.0) if args.web else (_SETTLE_S + 120, 30.0)
    scenario = Scenario(
        duration_s=duration_s,
        settle_s=_SETTLE_S,
        interval_s=_INTERVAL_S,
        off=[(_FAILING_RELAY, (_SETTLE_S + duration_s) / 2)],
        attackers={_FAULTY_RELAY: Attack("drop", _DROPPED)},
        micropython=find_micropython(),
    )
    settings = Settings(_NODES, _MAX_HOPS, scheme=Ncee(10))
    logging.getLogger(__name__).info(
        "%d virtual radios find their own routes; half-way, relay %d is switched off. "
        "One relay drops packets in secret",
        settings.nodes,
        _FAILING_RELAY,
    )
    with tempfile.TemporaryDirectory(prefix="ncee-demo-") as folder:
        network = create_network(Path(folder), settings, args.seed)
        run_and_report(
            network, PlannedRun(LinkTable(links), scenario, speed=speed, starts_now=True), args
        )
