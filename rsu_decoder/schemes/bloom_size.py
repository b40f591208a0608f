"""Sizes a Bloom filter by formula, for the error that NCEE's codebooks are held to."""

from bisect import bisect_left
from math import comb, log, sqrt

import numpy as np

from rsu_decoder.codebook_design.choose import TARGET_ERROR
from rsu_decoder.codebook_design.forecast import rivals
from rsu_decoder.schemes.bloom_search import WORK_BUDGET

MAX_BITS = 640
MAX_HASHES = 16  # one digest has sixteen positions
_UNLUCKY = 3.7  # standard deviations of the number of bits set: one packet in 10,000


def choose_bloom(
    nodes: int, hops: int, bits: int | None = None, hashes: int | None = None
) -> tuple[int, int] | None:
    """Bits and hashes, keeping those given: the fewest bytes that do, and then the fewest hashes.

    With `bits` that are too few, the hashes that err least. None if no size does.
    """

    def fewest_hashes(size: int) -> int | None:
        counts = [hashes] if hashes else _sensible_hashes(hops, size)
        return next((count for count in counts if is_enough(nodes, hops, size, count)), None)

    if bits is None:
        sizes = range(8, MAX_BITS + 1, 8)
        index = bisect_left(sizes, True, key=lambda size: fewest_hashes(size) is not None)
        if index == len(sizes):
            return None
        bits = sizes[index]
    size = bits
    errors = ((bloom_ambiguity(nodes, hops, size, k), k) for k in _sensible_hashes(hops, size))
    return bits, hashes or fewest_hashes(bits) or min(errors)[1]


def is_enough(nodes: int, hops: int, bits: int, hashes: int) -> bool:
    return (
        _search_work(nodes, hops, bits, hashes) <= WORK_BUDGET / 2
        and bloom_ambiguity(nodes, hops, bits, hashes) <= TARGET_ERROR
    )


def bloom_ambiguity(nodes: int, hops: int, bits: int, hashes: int) -> float:
    """The expected number of other paths that set exactly the bits that a given path sets."""
    filled = np.arange(min(bits, hops * hashes) + 1)
    one_hash = np.diag(filled / bits) + np.diag(1 - filled[:-1] / bits, 1)
    one_edge = np.linalg.matrix_power(one_hash, hashes)
    after = [np.eye(len(filled))]  # after[k][a, b]: the chance that k edges take a bits set to b
    for _ in range(hops):
        after.append(after[-1] @ one_edge)
    log_factorial = np.cumsum(np.log(np.arange(bits + 1).clip(1)))
    before, now = filled[:, None], filled[None]
    same_choice = np.exp(
        log_factorial[(now - before).clip(0)]
        + log_factorial[bits - np.maximum(now, before)]
        - log_factorial[bits - before]
    )
    return sum(
        count * float(after[hops - k][0] @ (after[k] ** 2 * same_choice).sum(axis=1))
        for k, count in enumerate(rivals(nodes, hops))
        if k
    )


def _sensible_hashes(hops: int, bits: int) -> range:
    """Up to a little over the count that sets half of the bits."""
    return range(1, min(MAX_HASHES, int(1.3 * log(2) * bits / hops) + 1) + 1)


def _search_work(nodes: int, hops: int, bits: int, hashes: int) -> float:
    """What recovery spends on an unusually full filter."""
    throws = hops * hashes
    empty = bits * (1 - 1 / bits) ** throws
    variance = 2 * comb(bits, 2) * abs(1 - 2 / bits) ** throws + empty - empty**2
    fill = min(bits - empty + _UNLUCKY * sqrt(max(0, variance)), throws, bits) / bits
    prefixes = strays = 0.0
    for hop in range(1, hops):
        strays = (strays + 1) * (nodes - 1 - hop) * fill**hashes
        prefixes += strays + 1
    return min(prefixes + 1, nodes) * nodes * (hashes + 4) + 2 * prefixes * (
        1 + nodes * fill**hashes
    )
