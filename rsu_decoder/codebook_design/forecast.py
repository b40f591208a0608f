"""What to expect of random signatures, from formulas alone.

A forecast only says which sizes are worth trying. What is recorded about a codebook is always
counted on that codebook. A `weight` is the number of ones in every signature.
"""

from functools import lru_cache
from math import comb, log, perm, sqrt

import numpy as np
from numpy.typing import NDArray


@lru_cache(maxsize=256)
def rivals(nodes: int, hops: int) -> tuple[int, ...]:
    """Item k: the paths of a given path's source and length that differ from it in k edges."""
    counts = [1]
    for cut in range(1, hops + 1):
        # Cutting edges leaves cut - 1 inner pieces. Those that hold an edge may change places;
        # the others are single nodes, and any unused node may stand in for one.
        keeping_the_rest = sum(
            comb(cut - 1, pieces)
            * comb(hops - cut + 1, pieces + 1)
            * perm(cut - 1, pieces)
            * perm(nodes - hops - 2 + cut - pieces, cut - 1 - pieces)
            for pieces in range(cut)
        )
        closer = sum(count * comb(hops - k, hops - cut) for k, count in enumerate(counts))
        counts.append(keeping_the_rest - closer)
    return tuple(counts)


def collisions_per_edge(nodes: int, max_hops: int, symbols: int) -> float:
    """With signatures of fair bits: the colliding pairs of paths that one edge could part."""
    ends = sum(
        perm(nodes - 1, hops) * count * k * (comb(2 * k, k) / 4**k) ** symbols
        for hops in range(2, max_hops + 1)
        for k, count in enumerate(rivals(nodes, hops))
    )
    return float(ends / (nodes - 1) ** 2)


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
