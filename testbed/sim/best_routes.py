"""The fixed routes that deliver most, as a yardstick for the nodes' own."""

from dataclasses import replace
from typing import Any

from node_firmware.wire import RSU
from rsu_decoder.network.create import new_network
from rsu_decoder.network.settings import MAX_HOPS, Settings
from rsu_decoder.schemes.idlist import IdList
from testbed.air import MAC_TRIES, RadioModel, virtual_address
from testbed.sim.api import Scenario, simulate
from testbed.topology.links import LinkTable
from testbed.topology.random_graphs import random_graph


def best_next_hops(table: LinkTable, max_hops: int) -> dict[int, int]:
    """A tree of the fewest expected sends, counting lost acknowledgements, within `max_hops`."""
    links = table.links
    costs, hops = {RSU: 0.0}, {RSU: 0}
    parents: dict[int, int] = {}
    while True:
        offers = [
            (costs[to] + 1 / (1 - (1 - chance) ** MAC_TRIES), node, to)
            for (node, to), pdr in links.items()
            if node not in costs
            and hops.get(to, max_hops) < max_hops
            and (chance := pdr * links.get((to, node), 0))
        ]
        if not offers:
            return parents
        cost, node, to = min(offers)
        costs[node], hops[node], parents[node] = cost, hops[to] + 1, to


def routing_trial(
    kind: str, nodes: int, seed: int, duration_s: float, radio: RadioModel
) -> dict[str, Any]:
    """One random graph, run with the nodes' own routes and again with the best fixed ones.

    The fixed ones run on a radio that reports every failure.
    """
    table = random_graph(kind, nodes, seed)
    parents = best_next_hops(table, MAX_HOPS)
    network = new_network(Settings(nodes, MAX_HOPS, scheme=IdList()), seed)
    routing = replace(network.settings.routing, next_hop=parents)
    fixed = replace(
        network,
        settings=replace(network.settings, routing=routing),
        addresses={node: virtual_address(node) for node in range(nodes)},
    )
    scenario = Scenario(duration_s=duration_s, seed=seed, radio=radio)
    own = simulate(network, table, scenario).summary
    best = simulate(fixed, table, replace(scenario, radio=RadioModel(transmit="raises"))).summary
    counts = ("sent", "delivered", "looped", "wrong", "control_frames", "data_frames")
    return {name: own[name] for name in counts} | {"fixed": best["delivered"]}
