"""Recovery of the chain scheme, which has no codebook and no baseline."""

import random
from collections.abc import Iterator
from time import perf_counter
from typing import Any

import numpy as np

from rsu_decoder.network.create import new_network
from rsu_decoder.network.settings import Settings
from rsu_decoder.pipeline.packet import PacketFormat
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.schemes.chain import Chain, ChainSearch, hash_budget
from testbed.traffic import Traffic

SIZES = ((15, 4), (50, 8), (255, 8), (255, 16), (255, 31))


def chain_rows(nodes: int, hops: int, packets: int, seed: int) -> Iterator[dict[str, Any]]:
    """One search meets random routes, each again in a new packet, and that with a spoilt tag."""
    network, rng = new_network(Settings(nodes, hops, scheme=Chain()), seed), random.Random(seed)
    traffic, search = Traffic(network, seed), ChainSearch(network.context)
    parse = PacketFormat(network.shared_config).parse
    paths = [(*rng.sample(range(1, nodes), hops), 0) for _ in range(packets)]
    results: dict[str, list[tuple[float, int, NodePath | None, NodePath | None]]] = {}
    for path in paths:
        first, again = (traffic.send(path, rng.randbytes(8)).packet for _ in range(2))
        # The costliest garbage: its hints are real, so the search follows every branch of its path.
        spoilt = again[:-1] + bytes((again[-1] ^ 1,))
        for case, raw, truth in (
            ("new routes", first, path),
            ("routes seen before", again, path),
            ("spoilt tags", spoilt, None),
        ):
            packet, hashes, start = parse(raw), search.hashes, perf_counter()
            found = search(packet).path
            took_us = 1e6 * (perf_counter() - start)
            results.setdefault(case, []).append((took_us, search.hashes - hashes, truth, found))
    for case, rows in results.items():
        micros = [row[0] for row in rows]
        yield {
            "nodes": nodes,
            "hops": hops,
            "algorithm": "chain",
            "case": case,
            "packets": packets,
            "not_recovered": sum(truth not in (None, found) for *_, truth, found in rows),
            "wrong": sum(found not in (None, truth) for *_, truth, found in rows),
            "median_us": round(float(np.median(micros)), 1),
            "p99_us": round(float(np.percentile(micros, 99)), 1),
            "max_us": round(max(micros), 1),
            "max_steps": max(row[1] for row in rows),
            "budget_steps": hash_budget(nodes, hops),
        }
