"""The fixed routes that deliver most, as a yardstick for the nodes' own."""

from node_firmware.wire import RSU
from testbed.air import MAC_TRIES
from testbed.topology.links import LinkTable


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
