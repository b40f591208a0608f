"""A recovery algorithm of your own: a beam of walks from the source, scored by what they leave.

ncee bench accuracy --algorithm examples/own_algorithm.py:beam
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

WIDTH = 20


def beam(edges: NDArray[Any], signatures: NDArray[Any]) -> Callable[..., list[int] | None]:
    """Called once for each matrix. Row i of `signatures` belongs to the edge `edges[i]`."""
    mean = signatures.mean()
    leaving: dict[int, list[tuple[int, NDArray[Any]]]] = {}
    for (tail, head), signature in zip(edges.tolist(), signatures - mean, strict=True):
        leaving.setdefault(tail, []).append((head, signature))

    def recover(source: int, hops: int, provenance: NDArray[Any]) -> list[int] | None:
        walks = [([source], provenance - hops * mean)]
        for hop in range(1, hops + 1):
            walks = [
                ([*walk, head], rest - signature)
                for walk, rest in walks
                for head, signature in leaving.get(walk[-1], [])
                if head not in walk and (head == 0) == (hop == hops)
            ]
            walks = sorted(walks, key=lambda pair: np.dot(pair[1], pair[1]))[:WIDTH]
        return walks[0][0] if walks else None

    return recover
