"""Redraws signatures until no two paths of one source and length share a sum.

A path's key is a linear hash of its sum, its source and its length, modulo 2^64. Paths that
collide have equal keys, so distinct keys are a proof. A round takes an edge from each of a few
collisions, gives it the random signature that collides least, and is undone if it did harm.
Work is counted in keys handled and never timed, so a seed gives the same codebook everywhere.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook, Evidence, draw_signatures
from rsu_decoder.codebook.paths import AllPaths
from rsu_decoder.common.progress import Progress, silent

WORK = 300_000_000  # up to half a minute
_WORK_PER_EDGE = 5_000  # NumPy's cost per call, as so many keys
_MAX_TRIES = 1024  # signatures tried for one edge in one round
_PATIENCE = 2  # rounds without a gain, for each edge that may change
_MAX_PATIENCE = 200

Keys = NDArray[np.uint64]


def certify(
    codebook: Codebook,
    max_hops: int,
    rng: np.random.Generator,
    *,
    fixed: int = 0,
    work: int = WORK,
    progress: Progress = silent,
) -> Codebook:
    """The best codebook found, with its collisions counted. The first `fixed` rows are kept."""
    stage = f"Checking every path at {codebook.symbols} symbols"
    progress(stage, 0, 0)
    repair = _Repair(codebook, max_hops, rng, fixed)
    at_first, idle = len(repair.shared), 0
    batch = 1 + (len(codebook.edges) - fixed) // (10 * max_hops)
    patience = min(_PATIENCE * (len(codebook.edges) - fixed), _MAX_PATIENCE)
    while len(repair.shared) and repair.work < work and idle < patience:
        batch = min(batch, len(repair.shared))
        gain = repair.round(batch)
        idle = 0 if gain > 0 else idle + 1
        # Edges changed together meet on the same paths, and can undo each other's gain.
        batch = batch + 1 + batch // 2 if 2 * gain >= batch else max(1, batch // 2)
        progress(stage, at_first - len(repair.shared), at_first)
    failures = len(repair.shared) + len(np.unique(repair.shared))
    evidence = Evidence(max_hops, repair.paths.count, failures, exhaustive=True)
    return replace(codebook, signatures=repair.signatures, evidence=evidence)


class _Repair:
    def __init__(
        self,
        codebook: Codebook,
        max_hops: int,
        rng: np.random.Generator,
        fixed: int,
    ) -> None:
        self.paths = AllPaths(codebook, max_hops)
        self.signatures = codebook.signatures
        self.work = 0
        self._rng, self._fixed = rng, fixed
        self._of_symbol = self._random_keys(codebook.symbols)
        of_node, of_hop = self._random_keys(codebook.nodes), self._random_keys(1)
        tails, heads = codebook.edges.T
        self._heads = heads
        # Along a path the relays' terms cancel, which leaves the source's and the length's.
        self._of_edge = self._hash(self.signatures) + of_node[tails] - of_node[heads] + of_hop
        self._keys, self._sorted = np.empty((2, self.paths.count), np.uint64)
        self._add_up()

    def round(self, batch: int) -> int:
        """Change up to `batch` edges, and say how many collisions that removed."""
        edges = self._culprits(batch)
        signatures, of_edge, shared = self.signatures.copy(), self._of_edge.copy(), len(self.shared)
        for edge, keys in zip(edges, self._keys_through(edges), strict=True):
            signatures[edge] = self._least_colliding(edge, keys, len(edges))
        of_edge[edges] += self._hash(signatures[edges]) - self._hash(self.signatures[edges])
        before, self._of_edge = self._of_edge, of_edge
        self._add_up()
        gain = shared - len(self.shared)
        if gain >= 0:
            self.signatures = signatures
        else:
            self._of_edge = before
            self._add_up()  # cheaper in memory than keeping the old keys
        return gain

    def _add_up(self) -> None:
        self._sorted[:] = self.paths.fold(np.add, self._of_edge, self._keys)
        self._sorted.sort()
        self.shared: Keys = self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]
        """A key that n paths have is here n - 1 times."""
        self.work += self.paths.count + _WORK_PER_EDGE

    def _culprits(self, batch: int) -> list[int]:
        """For each of a few collisions, an edge that is on just one of its two paths."""
        chosen = self._rng.choice(self.shared, batch, replace=False)
        sieve = np.zeros(2**16, bool)
        sieve[chosen.astype(np.uint16)] = True
        near = np.flatnonzero(sieve[self._keys.astype(np.uint16)])
        near = near[np.isin(self._keys[near], chosen)]
        colliding: dict[int, list[int]] = {}
        for path, key in zip(near.tolist(), self._keys[near].tolist(), strict=True):
            colliding.setdefault(key, []).append(path)
        culprits: set[int] = set()
        for paths in colliding.values():
            differing = self.paths.edges_of(paths[0]) ^ self.paths.edges_of(paths[-1])
            free = sorted(edge for edge in differing if edge >= self._fixed)
            # An edge into the RSU is on far more paths, so changing it makes more new collisions.
            free = [edge for edge in free if self._heads[edge]] or free
            if free and culprits.isdisjoint(free):
                culprits.add(free[self._rng.integers(len(free))])
        return sorted(culprits)

    def _keys_through(self, edges: list[int]) -> list[Keys]:
        """A path through several of `edges` is listed for the last of them only."""
        marks = np.zeros(len(self._of_edge), np.uint16)
        marks[edges] = np.arange(1, len(edges) + 1)
        marks = self.paths.fold(np.maximum, marks, np.empty(self.paths.count, np.uint16))
        touched = np.flatnonzero(marks > 0)
        order = np.argsort(marks[touched], kind="stable")
        ends = np.cumsum(np.bincount(marks[touched], minlength=len(edges) + 1))
        return np.split(self._keys[touched[order]], ends)[1:-1]

    def _least_colliding(self, edge: int, keys: Keys, batch: int) -> NDArray[np.uint8]:
        """Tries ever more signatures, until one is clean or they cost more than a new round."""
        best: NDArray[np.uint8] = self.signatures[edge]
        rest = np.sort(keys) - self._hash(best[None])  # in order, look-ups stay in the cache
        most = min(_MAX_TRIES, max(4, max(self.paths.count // batch, 2**16) // (len(keys) + 1)))
        fewest, tried = np.inf, 0
        while fewest and tried < most:
            count = min(max(1, tried, 2048 // (len(keys) + 1)), most - tried)
            drawn = draw_signatures(self._rng, count, len(best), None)
            moved = self._hash(drawn)[:, None] + rest
            nearest = self._sorted.take(self._sorted.searchsorted(moved), mode="clip")
            hits = (nearest == moved).sum(axis=1)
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
