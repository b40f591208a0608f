"""Seeded meshes of the kinds that are hard on routing."""

import math
import random
from collections.abc import Callable
from itertools import combinations, pairwise

from node_firmware.wire import RSU
from testbed.topology.links import LinkTable

Links = dict[tuple[int, int], float]


def random_graph(kind: str, nodes: int, seed: int) -> LinkTable:
    """Every node has a route over links that work both ways."""
    return LinkTable(KINDS[kind](nodes, random.Random(seed)))


def _join(links: Links, a: int, b: int, rng: random.Random, low: float, high: float) -> None:
    links[a, b], links[b, a] = rng.uniform(low, high), rng.uniform(low, high)


def _field(nodes: int, rng: random.Random) -> Links:
    """Nodes scattered round the RSU, with about seven neighbours each."""
    places = [0j, *(complex(rng.uniform(-1, 1), rng.uniform(-1, 1)) for _ in range(nodes - 1))]
    places.sort(key=abs)
    reach, links = math.sqrt(28 / math.pi / nodes), Links()
    for a, b in combinations(range(nodes), 2):
        if abs(places[a] - places[b]) < reach:
            _join(links, a, b, rng, 0.7, 1)
    for node in range(1, nodes):
        nearest = min(range(node), key=lambda other: abs(places[other] - places[node]))
        _join(links, node, nearest, rng, 0.7, 1)
    return links


def _weak(nodes: int, rng: random.Random) -> Links:
    return {link: rng.uniform(0.15, 1) for link in _field(nodes, rng)}


def _one_way(nodes: int, rng: random.Random) -> Links:
    """Each node also hears up to a dozen that cannot hear it."""
    links = _field(nodes, rng)
    for node in range(1, nodes):
        for other in rng.sample(range(nodes), min(nodes, rng.randint(0, 12))):
            if other != node:
                links.setdefault((other, node), rng.uniform(0.6, 1))
    return links


def _loud_rsu(nodes: int, rng: random.Random) -> Links:
    """All hear the RSU, and most hardly reach it."""
    links = _field(nodes, rng)
    for node in range(1, nodes):
        links.setdefault((RSU, node), rng.uniform(0.8, 1))
        links.setdefault((node, RSU), rng.choice((0, rng.uniform(0.02, 0.2))))
    return links


def _hubs(nodes: int, rng: random.Random) -> Links:
    """Leaves round a few hubs, which hear each other, and a gateway that hardly hears them."""
    hubs, links = range(1, 2 + nodes // 25), Links()
    for hub in hubs:
        _join(links, hub, rng.randrange(hub), rng, 0.8, 1)
    for leaf in range(len(hubs) + 1, nodes):
        _join(links, leaf, rng.choice(hubs), rng, 0.6, 1)
        links[RSU, leaf], links[leaf, RSU] = rng.uniform(0.7, 1), rng.uniform(0, 0.15)
        if leaf > len(hubs) + 1:
            _join(links, leaf, rng.randrange(len(hubs) + 1, leaf), rng, 0.3, 1)
    return links


def _chain(nodes: int, rng: random.Random) -> Links:
    links = Links()
    for a, b in pairwise(range(min(nodes, 31))):
        _join(links, a, b, rng, 0.7, 0.9)
    return links


KINDS: dict[str, Callable[[int, random.Random], Links]] = {
    "field": _field,
    "weak": _weak,
    "one-way": _one_way,
    "loud-rsu": _loud_rsu,
    "hubs": _hubs,
    "chain": _chain,
}
