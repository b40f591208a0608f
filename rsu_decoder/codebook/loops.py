"""The looped routes of a complete network: walks to the RSU that pass a node more than once.

A route is a shape filled in with distinct nodes. The shape (0, 1, 0, 2) with the nodes (7, 2, 9) is
7 → 2 → 7 → 9 → RSU. Shapes are few, so only the nodes are tabled, and the routes' sums are made a
block at a time. A loop may pass through the source.
"""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from math import perm
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook

MAX_WALKS = 50_000_000  # of one length; adding up so many takes about a second
_BLOCK_ROUTES = 2**16  # keeps temporary arrays in the cache

Shape = tuple[int, ...]


def fully_listed_hops(nodes: int, max_hops: int) -> int:
    """Up to this length every looped route is listed; past it, those with a single loop."""
    return max(
        hops
        for hops in range(1, max_hops + 1)
        if (nodes - 1) * (nodes - 2) ** (hops - 1) <= MAX_WALKS
    )


def count_loops(nodes: int, max_hops: int) -> int:
    groups = _listed_shapes(nodes, max_hops).items()
    return sum(len(shapes) * perm(nodes - 1, distinct) for (_, distinct), shapes in groups)


@cache
def _shapes(hops: int, repeats: int) -> list[Shape]:
    """Nodes are numbered as they first appear, and none follows itself."""
    if not 0 <= repeats < hops:
        return [] if hops or repeats else [()]
    distinct = hops - repeats
    onward = [(*shape, distinct - 1) for shape in _shapes(hops - 1, repeats)]
    back = _shapes(hops - 1, repeats - 1)
    return onward + [(*shape, n) for shape in back for n in range(distinct) if n != shape[-1]]


def _listed_shapes(nodes: int, max_hops: int) -> dict[tuple[int, int], list[Shape]]:
    """By the number of hops and of distinct nodes."""
    full = fully_listed_hops(nodes, max_hops)
    return {
        (hops, hops - repeats): _shapes(hops, repeats)
        for hops in range(3, max_hops + 1)
        for repeats in range(1, hops - 1 if hops <= full else 2)
        if hops - repeats < nodes
    }


class _Group(NamedTuple):
    """The shapes of one length that have one number of distinct nodes."""

    nodes: NDArray[np.uint8]
    """A column for each way to fill them in. The last row is the RSU."""
    links: NDArray[np.intp]
    """2 x links: the rows of `nodes` that some shape joins, tail and head."""
    shapes: NDArray[np.intp]
    """shapes x hops, as indices of links."""


class AllLoops:
    """Routes are numbered in the order that `fold` gives them."""

    def __init__(self, codebook: Codebook, max_hops: int) -> None:
        self.count = count_loops(codebook.nodes, max_hops)
        self.full_hops = fully_listed_hops(codebook.nodes, max_hops)
        self._rows = codebook.rows
        arrangements = _arrangements(codebook.nodes, min(max_hops, codebook.nodes) - 1)
        self._groups = []
        for (_, distinct), shapes in _listed_shapes(codebook.nodes, max_hops).items():
            hops = np.array([list(pairwise((*shape, distinct))) for shape in shapes])
            links, of_hop = np.unique(hops.reshape(-1, 2), axis=0, return_inverse=True)
            group = _Group(arrangements[distinct], links.T, of_hop.reshape(len(shapes), -1))
            self._groups.append(group)

    def fold(self, combine: np.ufunc, of_edge: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """`of_edge` combined over each route's edges, in blocks."""
        of_pair, width = of_edge[self._rows].ravel(), np.uint16(len(self._rows))
        for nodes, (tails, heads), shapes in self._groups:
            step = _block_columns(shapes)
            for start in range(0, nodes.shape[1], step):
                block = nodes[:, start : start + step].astype(np.uint16)
                of_link = of_pair.take((block * width)[tails] + block[heads])
                total = of_link[shapes[:, 0]]
                for links in shapes.T[1:]:
                    combine(total, of_link[links], out=total)
                yield total.ravel()

    def edges_of(self, route: int) -> list[int]:
        """The rows in the codebook of the route with this number, source first."""
        for nodes, links, shapes in self._groups:
            if route < len(shapes) * nodes.shape[1]:
                step = _block_columns(shapes)
                block, within = divmod(route, step * len(shapes))
                shape, column = divmod(within, min(step, nodes.shape[1] - block * step))
                tails, heads = nodes[:, block * step + column][links[:, shapes[shape]]]
                rows: list[int] = self._rows[tails, heads].tolist()
                return rows
            route -= len(shapes) * nodes.shape[1]
        raise IndexError("there are not so many routes")


def _block_columns(shapes: NDArray[np.intp]) -> int:
    return max(1, _BLOCK_ROUTES // len(shapes))


def _arrangements(nodes: int, longest: int) -> list[NDArray[np.uint8]]:
    """Item k has a column for each sequence of k distinct relays, which ends in the RSU."""
    tables, relays = [np.zeros((1, 1), np.uint8)], np.arange(1, nodes, dtype=np.uint8)
    for taken in range(longest):
        is_free = np.ones((tables[-1].shape[1], nodes - 1), bool)
        for row in tables[-1][:-1]:
            is_free &= row[:, None] != relays
        firsts = np.broadcast_to(relays, is_free.shape)[is_free]
        tables.append(np.vstack([firsts, tables[-1].repeat(nodes - 1 - taken, axis=1)]))
    return tables
