"""Redraws signatures until no path has the sum of another path, or of a looped route.

A route's key is a linear hash of its sum, its source and its length, modulo 2^64. Routes that
collide have equal keys, so distinct keys are a proof. A round takes an edge from each of a few
collisions, gives it the random signature that collides least, and is undone if it did harm. Two
looped routes may share a sum, since neither is taken for a path.

Work is counted in keys handled and never timed, so a seed gives the same codebook everywhere.
Without loops the random draws must never change: a network that was made so keeps its tag when it
grows, so it must gain the same signatures under every version.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook, draw_signatures
from rsu_decoder.codebook_design.collisions import Collisions, Keys
from rsu_decoder.common.progress import Progress, silent

WORK = 300_000_000  # about ten seconds
_WORK_PER_EDGE = 5_000  # NumPy's cost per call, as so many keys
_MAX_TRIES = 1024  # signatures tried for one edge in one round
_PATIENCE = 2  # rounds without a gain, for each edge that may change
_MAX_PATIENCE = 200


def certify(
    codebook: Codebook,
    max_hops: int,
    rng: np.random.Generator,
    *,
    loops: bool = False,
    fixed: int = 0,
    work: int = WORK,
    progress: Progress = silent,
) -> Codebook:
    """The best codebook found, with its collisions counted. The first `fixed` rows are kept.

    Paths come first: no number of loops is worth one more ambiguous path.
    """
    stage = f"Checking every path{' and loop' * loops} at {codebook.symbols} symbols"
    progress(stage, 0, 0)
    repair = _Repair(codebook, max_hops, rng, fixed, loops)
    best, at_first, idle = repair.result(), repair.collisions.count, 0
    batch = 1 + (len(codebook.edges) - fixed) // (10 * max_hops)
    patience = min(_PATIENCE * (len(codebook.edges) - fixed), _MAX_PATIENCE)
    while repair.collisions.count and repair.work < work and idle < patience:
        batch = min(batch, repair.collisions.count)
        gain = repair.round(batch)
        best = min(repair.result(), best, key=_failures) if loops else repair.result()
        idle = 0 if gain > 0 else idle + 1
        # Edges changed together meet on the same paths, and can undo each other's gain.
        batch = batch + 1 + batch // 2 if 2 * gain >= batch else max(1, batch // 2)
        progress(stage, at_first - repair.collisions.count, at_first)
    return best


def _failures(codebook: Codebook) -> tuple[int, int]:
    assert codebook.evidence and codebook.evidence.loops
    return codebook.evidence.failures, codebook.evidence.loops.failures


class _Repair:
    def __init__(
        self, codebook: Codebook, max_hops: int, rng: np.random.Generator, fixed: int, loops: bool
    ) -> None:
        self.collisions = Collisions(codebook, max_hops, loops=loops)
        self.work = 0
        self._codebook, self._rng, self._fixed = codebook, rng, fixed
        self._signatures = codebook.signatures
        self._of_symbol = self._random_keys(codebook.symbols)
        of_node, of_hop = self._random_keys(codebook.nodes), self._random_keys(1)
        tails, heads = codebook.edges.T
        self._heads = heads
        # Along a route the relays' terms cancel, which leaves the source's and the length's.
        self._of_edge = self._hash(self._signatures) + of_node[tails] - of_node[heads] + of_hop
        self._add_up()

    def result(self) -> Codebook:
        evidence = self.collisions.evidence()
        return replace(self._codebook, signatures=self._signatures, evidence=evidence)

    def round(self, batch: int) -> int:
        """Change up to `batch` edges, and say how many collisions that removed."""
        edges, count = self._culprits(batch), self.collisions.count
        signatures, of_edge = self._signatures.copy(), self._of_edge.copy()
        for edge, keys in zip(edges, self.collisions.keys_through(edges), strict=True):
            signatures[edge] = self._least_colliding(edge, *keys, len(edges))
        of_edge[edges] += self._hash(signatures[edges]) - self._hash(self._signatures[edges])
        before, self._of_edge = self._of_edge, of_edge
        self._add_up()
        gain = count - self.collisions.count
        if gain >= 0:
            self._signatures = signatures
        else:
            self._of_edge = before
            self._add_up()  # cheaper in memory than keeping the old keys
        return gain

    def _add_up(self) -> None:
        self.collisions.find(self._of_edge)
        self.work += self.collisions.cost + _WORK_PER_EDGE

    def _culprits(self, batch: int) -> list[int]:
        """For each of a few collisions, an edge that is on just one of its two routes."""
        culprits: set[int] = set()
        for differing in self.collisions.sample(self._rng, batch):
            free = sorted(edge for edge in differing if edge >= self._fixed)
            # An edge into the RSU is on far more paths, so changing it makes more new collisions.
            free = [edge for edge in free if self._heads[edge]] or free
            if free and culprits.isdisjoint(free):
                culprits.add(free[self._rng.integers(len(free))])
        return sorted(culprits)

    def _least_colliding(
        self, edge: int, paths: Keys, loops: Keys, batch: int
    ) -> NDArray[np.uint8]:
        """Tries ever more signatures, until one is clean or they cost more than a new round."""
        best: NDArray[np.uint8] = self._signatures[edge]
        # In order, look-ups stay in the cache.
        rest = np.concatenate([np.sort(paths), np.sort(loops)]) - self._hash(best[None])
        affordable = max(self.collisions.cost // batch, 2**16) // (len(rest) + 1)
        most, fewest, tried = min(_MAX_TRIES, max(4, affordable)), np.inf, 0
        while fewest and tried < most:
            count = min(max(1, tried, 2048 // (len(rest) + 1)), most - tried)
            drawn = draw_signatures(self._rng, count, len(best), None)
            moved = self._hash(drawn)[:, None] + rest
            hits = self.collisions.hits(moved, len(paths))
            if hits.min() < fewest:
                best, fewest = drawn[hits.argmin()], hits.min()
            tried += count
            self.work += 3 * moved.size + _WORK_PER_EDGE
        return best

    def _hash(self, signatures: NDArray[np.uint8]) -> Keys:
        keys: Keys = np.einsum("ij,j->i", signatures, self._of_symbol)
        return keys

    def _random_keys(self, count: int) -> Keys:
        return self._rng.integers(2**64, size=count, dtype=np.uint64)
