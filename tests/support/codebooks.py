"""Random codebooks, and answers worked out the slow, plain way."""

from itertools import pairwise, permutations, product

import numpy as np

from rsu_decoder.codebook.codebook import Codebook, complete_edges


def random_codebook(nodes, symbols, seed, density=0.5, kept=1.0):
    """Edges are shuffled, and only about the share `kept` of them exist."""
    rng = np.random.default_rng(seed)
    edges = rng.permutation(complete_edges(nodes))
    is_last_to_rsu = (edges == (nodes - 1, 0)).all(axis=1)  # so that the size stays `nodes`
    edges = edges[(rng.random(len(edges)) < kept) | is_last_to_rsu]
    return Codebook(edges, (rng.random((len(edges), symbols)) < density).astype(np.uint8))


def random_route(rng, nodes, hops):
    return (*(rng.permutation(nodes - 1)[:hops] + 1).tolist(), 0)


def paths_by_sum(codebook, source, hops):
    edges = map(tuple, codebook.edges.tolist())
    signatures = dict(zip(edges, codebook.signatures.astype(int), strict=True))
    paths = {}
    for relays in permutations(set(range(1, codebook.nodes)) - {source}, hops - 1):
        path = (source, *relays, 0)
        if all(edge in signatures for edge in pairwise(path)):
            total = sum(signatures[edge] for edge in pairwise(path))
            paths.setdefault(tuple(total.tolist()), []).append(path)
    return paths


def colliding_paths(codebook, max_hops):
    return sum(
        len(paths)
        for source in range(1, codebook.nodes)
        for hops in range(1, max_hops + 1)
        for paths in paths_by_sum(codebook, source, hops).values()
        if len(paths) > 1
    )


def looped_routes(nodes, max_hops):
    for hops in range(3, max_hops + 1):
        for way in product(range(1, nodes), repeat=hops):
            if len(set(way)) < hops and all(tail != head for tail, head in pairwise(way)):
                yield (*way, 0)


def mistaken_loops(codebook, max_hops):
    """How many looped routes have the sum of a path of their source and length."""
    sums = {
        (source, hops): paths_by_sum(codebook, source, hops)
        for source in range(1, codebook.nodes)
        for hops in range(3, max_hops + 1)
    }
    return sum(
        tuple(codebook.provenance(route).tolist()) in sums[route[0], len(route) - 1]
        for route in looped_routes(codebook.nodes, max_hops)
    )
