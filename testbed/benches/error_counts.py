"""How many packets a scheme's recovery gets wrong, on random paths in a complete graph.

A packet counts as an error unless its own path is the answer, so an ambiguous one is an error.
No recovery is told the last relay.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from node_firmware import wire
from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.codebook.paths import draw_paths
from rsu_decoder.network.create import new_network
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.settings import Settings
from rsu_decoder.recovery.algorithms import make_recoverer
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.schemes.bloom import Bloom, BloomSearch
from rsu_decoder.schemes.scheme import Packet
from testbed.embedding import Embedder

Seed = int | Sequence[int]


def random_paths(rng: np.random.Generator, nodes: int, hops: int, count: int) -> list[NodePath]:
    return list(map(tuple, draw_paths(rng, nodes, hops, count).tolist()))


def ncee_errors(codebook: Codebook, hops: int, algorithm: str, packets: int, seed: Seed) -> int:
    recoverer = make_recoverer(codebook, algorithm)
    paths = random_paths(np.random.default_rng(seed), codebook.nodes, hops, packets)
    return sum(
        recoverer.recover(path[0], hops, codebook.provenance(path)).path != path for path in paths
    )


def bloom_errors(
    nodes: int,
    hops: int,
    bits: int,
    hashes: int,
    variant: str,
    packets: int,
    seed: Seed,
    *,
    cover: bool = True,
) -> int:
    """Without `cover`, recovery is the usual, weaker one: any path inside the filter fits."""
    rng = np.random.default_rng(seed)
    settings = Settings(nodes, hops, scheme=Bloom(bits, hashes, variant))
    config = NodeConfig.shared(settings)
    search = BloomSearch(
        config.parameters, hops, [rng.bytes(16) for _ in range(nodes)], cover=cover
    )
    prefix = wire.prefix(config.kind, config.seal, config.network)
    id_bytes, field_bytes = wire.HOPS_AT - wire.SEQ_AT, config.field_bytes(hops)
    errors = 0
    for seq, path in enumerate(random_paths(rng, nodes, hops, packets)):
        header = prefix + bytes([path[0]]) + seq.to_bytes(id_bytes, "big") + bytes([hops])
        field = 0
        for tail, head in pairwise(path):
            field |= search.edge_bits(header, tail, head)
        errors += search.recover(header, field.to_bytes(field_bytes, "little")).path != path
    return errors


def list_errors(settings: Settings, packets: int, seed: Seed) -> int:
    network = new_network(settings, seed=0)
    hops, embedder, find = settings.max_hops, Embedder(network), network.path_finder()
    errors = 0
    for path in random_paths(np.random.default_rng(seed), settings.nodes, hops, packets):
        errors += find(Packet(b"", path[0], 0, hops, b"", embedder.field(path)), None).path != path
    return errors
