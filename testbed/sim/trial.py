"""`simulate` with the scenario's fields as keywords, for tests and benches."""

from typing import Any

from rsu_decoder.network.network import Network
from testbed.air import RadioModel
from testbed.sim.api import Result, Scenario, simulate
from testbed.topology.model import Topology


def run_trial(
    network: Network, topology: Topology, *, hide_failures: bool = False, **scenario: Any
) -> Result:
    if hide_failures:
        scenario["radio"] = RadioModel(transmit="silent")
    return simulate(network, topology, Scenario(**scenario))
