"""The paper's two tests on a set of edges: the path constraint, and the missing link.

Each is here twice. Recovery runs `as_path` and `complete_path`, which are walks of O(h) steps over
edges that come flat and in any order, as [tail, head, tail, head, ...]. `is_path` and
`missing_link` are the definitions in the paper's own matrices, and tests hold the walks equal to
them. The RSU is node 0 here, where the paper has node n.
"""

from collections.abc import Sequence

import numpy as np
from numpy.linalg import matrix_power
from numpy.typing import NDArray

from node_firmware.wire import RSU
from rsu_decoder.codebook.codebook import complete_edges
from rsu_decoder.recovery.result import NodePath

Matrix = NDArray[np.int64]


def as_path(source: int, ends: Sequence[int]) -> NodePath | None:
    """The path from `source` to the RSU that is made of exactly these edges."""
    path = _follow(source, dict(zip(ends[::2], ends[1::2], strict=True)))
    return tuple(path) if path[-1] == RSU and len(set(path)) == len(ends) // 2 + 1 else None


def complete_path(source: int, ends: Sequence[int]) -> NodePath | None:
    """The path from `source` to the RSU that is made of these edges and one missing link."""
    tails, heads = ends[::2], ends[1::2]
    front = _follow(source, dict(zip(tails, heads, strict=True)))
    back = _follow(RSU, dict(zip(heads, tails, strict=True)))
    path = (*front, *reversed(back))
    return path if len(path) == len(set(path)) == len(tails) + 2 else None


def _follow(start: int, onward: dict[int, int]) -> list[int]:
    walk = [start]
    while start in onward:
        start = onward.pop(start)  # so that a cycle ends
        walk.append(start)
    return walk


def adjacency(x: Matrix, nodes: int) -> Matrix:
    """Proposition 1: W = BVC, for `x` with one entry per edge of `complete_edges`."""
    padded = np.zeros(nodes * nodes, dtype=np.int64)
    padded[complete_edges(nodes) @ (nodes, 1)] = x
    identity, ones = np.eye(nodes, dtype=np.int64), np.ones((1, nodes), dtype=np.int64)
    w: Matrix = np.kron(identity, ones) @ np.diag(padded) @ np.kron(ones.T, identity)
    return w


def is_path(w: Matrix, source: int, hops: int) -> bool:
    """Proposition 2, for a W of `hops` edges: one walk of that length to the RSU, none shorter."""
    walks = [matrix_power(w, length)[source, RSU] for length in range(1, hops + 1)]
    return walks == [0] * (hops - 1) + [1]


def find_length(reach: Matrix, start: int) -> tuple[int, int]:
    """FINDLENGTH: the length and far end of the chain whose t-th node is marked in column t."""
    length, node = 0, start
    for q in np.eye(reach.shape[1], dtype=np.int64):
        matches = [i for i in range(len(reach)) if i != RSU and (reach[i] == q).all()]
        if not matches:
            break
        length, node = length + 1, matches[0]
    return length, node


def missing_link(
    w: Matrix, source: int, hops: int, *, as_printed: bool = False
) -> tuple[int, int] | None:
    """The edge that makes a path of a W of `hops` - 1 edges.

    As printed, the test also passes pieces that overlap or form a cycle, against Definition 2.
    """
    if w.sum(axis=0).max() > 1 or w.sum(axis=1).max() > 1:
        return None
    s, d = np.zeros((2, len(w), hops - 1), dtype=np.int64)
    for column in range(hops - 1):
        power = matrix_power(w, column + 1)
        s[:, column], d[:, column] = power[source], power[:, RSU]
    if not as_printed and (s[RSU].any() or s[source].any()):
        return None
    (a, node_a), (b, node_b) = find_length(s, source), find_length(d, RSU)
    return (node_a, node_b) if a + b == hops - 1 else None
