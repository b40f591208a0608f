"""Every path of a complete network, held compactly enough to add up all their sums at once.

A path of h hops is one edge put in front of a path of h - 1 hops, so a table of first edges for
each length describes them all, at two bytes a path. Paths are numbered by length, shortest first.
"""

from math import perm
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook

MAX_PATHS = 17_000_000  # three hops at any size; certifying so many takes about 400 MB
_BLOCK_ROWS = 2048  # keeps temporary arrays small


def count_paths(nodes: int, max_hops: int) -> int:
    return sum(perm(nodes - 1, hops) for hops in range(1, max_hops + 1))


def is_enumerable(nodes: int, max_hops: int) -> bool:
    return count_paths(nodes, max_hops) <= MAX_PATHS


def draw_paths(rng: np.random.Generator, nodes: int, hops: int, count: int) -> NDArray[np.intp]:
    """A row of nodes for each, ending in the RSU. All paths of this length are equally likely."""
    paths = np.zeros((count, hops + 1), np.intp)
    paths[:, :hops] = rng.random((count, nodes - 1)).argsort()[:, :hops] + 1
    return paths


class AllPaths:
    def __init__(self, codebook: Codebook, max_hops: int) -> None:
        rows = codebook.rows.astype(np.uint16)
        self.count = count_paths(codebook.nodes, max_hops)
        self._first_edges: list[NDArray[np.uint16]] = []
        sources = np.zeros(1, np.uint8)
        unused = np.arange(1, codebook.nodes, dtype=np.uint8)[None]
        for hops in range(1, max_hops + 1):
            self._first_edges.append(rows[unused, sources[:, None]])
            if hops < max_hops:
                sources, width = unused.ravel(), unused.shape[1]
                all_but_one = np.nonzero(~np.eye(width, dtype=bool))[1]
                unused = unused[:, all_but_one].reshape(len(sources), width - 1)

    def fold(self, combine: np.ufunc, of_edge: NDArray[Any], result: NDArray[Any]) -> NDArray[Any]:
        """Fills `result` with `of_edge` combined over each path's edges, starting from 0."""
        shorter, start = np.zeros(1, of_edge.dtype), 0
        for first_edges in self._first_edges:
            level = result[start : start + first_edges.size]
            table = level.reshape(first_edges.shape)
            for row in range(0, len(table), _BLOCK_ROWS):
                block = slice(row, row + _BLOCK_ROWS)
                combine(shorter[block, None], of_edge.take(first_edges[block]), out=table[block])
            shorter, start = level, start + level.size
        return result

    def edges_of(self, path: int) -> set[int]:
        """The rows in the codebook of the path with this number."""
        hops = 0
        while path >= self._first_edges[hops].size:
            path -= self._first_edges[hops].size
            hops += 1
        edges = set()
        for first_edges in self._first_edges[hops::-1]:
            path, column = divmod(path, first_edges.shape[1])
            edges.add(int(first_edges[path, column]))
        return edges
