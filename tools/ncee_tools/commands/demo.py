"""`ncee demo`."""

import argparse
import logging
import random
import tempfile
from itertools import pairwise, product
from pathlib import Path

from ncee_tools import daemon_flags
from rsu_decoder.schemes.ncee import Ncee

EXAMPLE = "ncee demo\nncee demo --web"

_RINGS = ((0,), (1, 2, 3), (4, 5, 6, 7), (8, 9, 10, 11), (12, 13, 14))  # by hops from the RSU
_SETTLE_S, _INTERVAL_S = 6.0, 3.0
_FAILING_RELAY, _FAULTY_RELAY, _DROPPED = 3, 4, 0.4
_BEHIND_FAULTY_RELAY = (8, 9, 10)  # they have no other way


def add_arguments(parser: argparse.ArgumentParser) -> None:
    daemon_flags.add_output_flags(parser)
    parser.set_defaults(seed=0, algorithm=None, list_size=None)


def run(args: argparse.Namespace) -> None:
    from ncee_tools.simulation.run import Run, run_and_report
    from rsu_decoder.network.create import create_network
    from rsu_decoder.network.settings import Settings
    from testbed.interpreters.child import find_micropython
    from testbed.sim.attacks import Attack
    from testbed.sim.scenario import Scenario
    from testbed.topology.links import LinkTable

    rng = random.Random(args.seed)
    links = {}
    for inner, outer in pairwise(_RINGS):
        for near, far in product(inner, outer):
            if far not in _BEHIND_FAULTY_RELAY or near == _FAULTY_RELAY:
                is_favoured = _FAILING_RELAY in (near, far)
                links[near, far] = links[far, near] = 1.0 if is_favoured else rng.uniform(0.7, 0.95)
    # A map is for watching, so it gets a longer, slower run.
    duration_s, speed = (_SETTLE_S + 600, 5.0) if args.web else (_SETTLE_S + 30, 12.0)
    scenario = Scenario(
        duration_s=duration_s,
        settle_s=_SETTLE_S,
        interval_s=_INTERVAL_S,
        off=[(_FAILING_RELAY, (_SETTLE_S + duration_s) / 2)],
        attackers={_FAULTY_RELAY: Attack("drop", _DROPPED)},
        micropython=find_micropython(),
    )
    settings = Settings(sum(map(len, _RINGS)), len(_RINGS) - 1, scheme=Ncee(10))
    logging.getLogger(__name__).info(
        "%d virtual radios find their own routes; half-way, relay %d is switched off. "
        "One relay drops packets in secret",
        settings.nodes,
        _FAILING_RELAY,
    )
    with tempfile.TemporaryDirectory(prefix="ncee-demo-") as folder:
        network = create_network(Path(folder), settings, args.seed)
        run_and_report(network, Run(LinkTable(links), scenario, over_pty=True, speed=speed), args)
