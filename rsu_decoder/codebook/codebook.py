"""The signature of each directed edge."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray


def complete_edges(nodes: int) -> NDArray[np.int64]:
    """Every edge that does not leave the RSU, sorted by tail and then head."""
    tails, heads = np.divmod(np.arange(nodes, nodes * nodes), nodes)
    edges: NDArray[np.int64] = np.stack([tails, heads], axis=1)[tails != heads]
    return edges


@dataclass(frozen=True)
class LoopEvidence:
    """A failure is a looped route that has the sum of a path of its source and length.

    `routes` are all looped routes of up to `full_hops` hops, and the longer ones with a single
    loop, up to the length of the paths that were checked.
    """

    full_hops: int
    routes: int
    failures: int


@dataclass(frozen=True)
class Evidence:
    """What was found out about a codebook when it was made or last grown.

    If `exhaustive`, `paths` is every path of up to `hops` hops, and a failure is one that shares
    its sum with another of its source and length. Otherwise they are a sample of the paths of
    `hops` hops, and a failure is one that exact recovery did not give back.
    """

    hops: int
    paths: int
    failures: int
    exhaustive: bool
    loops: LoopEvidence | None = None

    @property
    def certified(self) -> bool:
        return self.exhaustive and not self.failures

    @property
    def certified_against_loops(self) -> bool:
        return self.certified and self.loops is not None and not self.loops.failures

    @property
    def error_rate(self) -> float:
        return self.failures / self.paths


@dataclass(frozen=True, eq=False)
class Codebook:
    """Row i of `signatures` (E x m) belongs to the edge in row i of `edges` (E x 2: from, to)."""

    edges: NDArray[np.int64]
    signatures: NDArray[Any]
    evidence: Evidence | None = None

    @cached_property
    def nodes(self) -> int:
        return int(self.edges.max()) + 1

    @property
    def symbols(self) -> int:
        return int(self.signatures.shape[1])

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.signatures == 0) | (self.signatures == 1)).all())

    @cached_property
    def density(self) -> float:
        """The share of symbols that are not 0."""
        return int(np.count_nonzero(self.signatures)) / self.signatures.size

    @cached_property
    def weights(self) -> tuple[int, int]:
        """The fewest and the most symbols that are not 0 in one signature."""
        counts = np.count_nonzero(self.signatures, axis=1)
        return int(counts.min()), int(counts.max())

    @property
    def weight(self) -> int | None:
        """That number, if it is the same in every signature."""
        return self.weights[0] if self.weights[0] == self.weights[1] else None

    @cached_property
    def rows(self) -> NDArray[np.int64]:
        """rows[tail, head] is the edge's row, or -1 where there is no such edge."""
        rows = np.full((self.nodes, self.nodes), -1, dtype=np.int64)
        rows[self.edges[:, 0], self.edges[:, 1]] = np.arange(len(self.edges))
        return rows

    def provenance(self, path: tuple[int, ...]) -> NDArray[Any]:
        """The sum that a packet carries after `path`."""
        rows = [self.rows[tail, head] for tail, head in pairwise(path)]
        total: NDArray[Any] = self.signatures[rows].sum(axis=0)
        return total.astype(np.int64) if self.is_binary else total


def draw_signatures(
    rng: np.random.Generator, count: int, symbols: int, weight: int | None
) -> NDArray[np.uint8]:
    """Rows with `weight` ones each; with None, rows of fair bits."""
    if weight is None:
        return rng.integers(2, size=(count, symbols), dtype=np.uint8)
    rows = np.zeros((count, symbols), np.uint8)
    rows[:, :weight] = 1
    return rng.permuted(rows, axis=1, out=rows)
