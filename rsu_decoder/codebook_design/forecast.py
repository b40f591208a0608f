"""What to expect of random signatures, from formulas alone.

A forecast only says which sizes are worth trying. What is recorded about a codebook is always
counted on that codebook. A `weight` is the number of ones in every signature.
"""

from functools import lru_cache
from math import comb, log, perm, sqrt

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.loops import fully_listed_hops


@lru_cache(maxsize=256)
def rivals(nodes: int, hops: int, repeats: int = 0) -> tuple[int, ...]:
    """Item k: the paths of a given path's source and length that differ from it in k edges.

    With `repeats`, also the walks that come back to a node up to so many times, roughly.
    """
    counts = [1]
    for cut in range(1, hops + 1):
        # Cutting edges leaves cut - 1 inner pieces. Those that hold an edge may change places;
        # the others are single nodes, and any unused node may stand in for one.
        keeping_the_rest = sum(
            comb(cut - 1, pieces)
            * comb(hops - cut + 1, pieces + 1)
            * perm(cut - 1, pieces)
            * _stand_ins(nodes, hops, cut - 1 - pieces, repeats)
            for pieces in range(cut)
        )
        closer = sum(count * comb(hops - k, hops - cut) for k, count in enumerate(counts))
        counts.append(keeping_the_rest - closer)
    return tuple(counts)


def collisions_per_edge(nodes: int, max_hops: int, symbols: int) -> float:
    """With signatures of fair bits: the colliding pairs of paths that one edge could part."""
    return sum(_parted(nodes, hops, symbols, 0) for hops in range(2, max_hops + 1))


def loop_collisions_per_edge(nodes: int, max_hops: int, symbols: int) -> float:
    """The same for the pairs of a path and a looped route that a certificate covers."""
    full_hops = fully_listed_hops(nodes, max_hops)
    return 2 * sum(  # a pair of paths is met from both sides, and one of these from only one
        _parted(nodes, hops, symbols, hops if hops <= full_hops else 1)
        - _parted(nodes, hops, symbols, 0)
        for hops in range(3, max_hops + 1)
    )


def ambiguity(nodes: int, hops: int, symbols: int, weight: int) -> float:
    """The expected number of other paths with a given path's sum."""
    counts = enumerate(rivals(nodes, hops))
    return sum(count * _same_sum(k, symbols, weight) for k, count in counts if k and count)


def beam_margin(nodes: int, hops: int, symbols: int, weight: int, width: int) -> float:
    """In standard deviations, how safely the true prefix stays among the `width` likeliest.

    A prefix that makes the field e^x times likelier is outranked by about 1 in e^x of the others.
    """
    if weight == symbols:
        return -np.inf
    density, margin = weight / symbols, np.inf
    whole = np.log(_binomial(hops, density))
    for taken in range(1, hops - 1):
        excess = log(perm(nodes - 2, taken)) - log(width)
        if excess <= 0:
            continue
        ours, rest = np.ogrid[: taken + 1, : hops - taken + 1]
        chances_of_rest = _binomial(hops - taken, density)
        chances = _binomial(taken, density)[ours] * chances_of_rest[rest]
        gain = np.log(chances_of_rest)[rest] - whole[ours + rest]
        mean = (chances * gain).sum()
        gain -= mean
        # Equal weights fix both totals, which takes their share out of the mean and the variance.
        variance = (chances * gain**2).sum()
        for part, edges in ((ours, taken), (rest, hops - taken)):
            variance -= (chances * gain * part).sum() ** 2 / (edges * density * (1 - density))
        information = symbols * mean + log(1 - taken / hops) / 2
        margin = min(margin, (information - excess) / sqrt(symbols * variance))
    return float(margin)


def _stand_ins(nodes: int, hops: int, places: int, repeats: int) -> int:
    """The ways to fill so many places of a route, of which up to `repeats` repeat a node."""
    kept = hops - places
    ways = [1] + [0] * places  # by the number of repeats so far
    for place in range(places):
        fresh = [count * max(0, nodes - 1 - kept - place + r) for r, count in enumerate(ways)]
        again = [count * max(0, kept + place - r - min(kept, 2)) for r, count in enumerate(ways)]
        ways = [a + b for a, b in zip(fresh, [0, *again], strict=False)]
    return sum(ways[: repeats + 1])


def _parted(nodes: int, hops: int, symbols: int, repeats: int) -> float:
    ends = sum(
        count * k * (comb(2 * k, k) / 4**k) ** symbols
        for k, count in enumerate(rivals(nodes, hops, repeats))
    )
    return float(perm(nodes - 1, hops) * ends / (nodes - 1) ** 2)


def _binomial(trials: int, density: float) -> NDArray[np.float64]:
    ones = np.arange(trials + 1)
    ways = np.array([comb(trials, k) for k in range(trials + 1)], float)
    chances: NDArray[np.float64] = ways * density**ones * (1 - density) ** (trials - ones)
    return chances


def _same_sum(edges: int, symbols: int, weight: int) -> float:
    """The chance that two sets of so many signatures have one sum, given their equal totals."""
    if weight == symbols:
        return 1.0
    total, density = edges * weight, weight / symbols
    agreeing, product = _binomial(edges, density) ** 2, np.ones(1)
    for bit in f"{symbols:b}":
        product = np.convolve(product, product)[: total + 1]
        if bit == "1":
            product = np.convolve(product, agreeing)[: total + 1]
    bits = edges * symbols
    log_total = log(comb(bits, total)) + total * log(density) + (bits - total) * log(1 - density)
    return float(product[total] * np.exp(-2 * log_total))
