"""Estimates a codebook's error by recovering random paths, where there are too many to list."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook, Evidence
from rsu_decoder.codebook.paths import draw_paths
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.recovery.exact.search import ExactSearch
from rsu_decoder.recovery.result import NodePath

_BLOCK = 250  # paths drawn, and progress shown, at a time


def random_cases(
    codebook: Codebook, hops: int, count: int, rng: np.random.Generator
) -> Iterator[tuple[NodePath, NDArray[np.uint8]]]:
    """Paths of a complete network, all equally likely, each with its sum."""
    for done in range(0, count, _BLOCK):
        paths = draw_paths(rng, codebook.nodes, hops, min(_BLOCK, count - done))
        rows = codebook.rows[paths[:, :-1], paths[:, 1:]]
        sums = codebook.signatures[rows].sum(axis=1, dtype=np.uint8)
        yield from zip(map(tuple, paths.tolist()), sums, strict=True)


def error_bound(evidence: Evidence) -> float:
    """The highest error rate that a sample leaves open at 95% (one-sided Clopper-Pearson)."""
    counts = np.arange(evidence.failures + 1)
    log_ways = np.cumsum(np.log(np.r_[1, (evidence.paths - counts[:-1]) / counts[1:]]))
    low, high = evidence.error_rate, 1.0
    while high - low > 1e-4 * high:
        rate = (low + high) / 2
        logs = log_ways + counts * np.log(rate) + (evidence.paths - counts) * np.log1p(-rate)
        low, high = (rate, high) if np.exp(logs).sum() > 0.05 else (low, rate)
    return high


def estimate(
    codebook: Codebook,
    hops: int,
    rng: np.random.Generator,
    *,
    paths: int,
    steps: int,
    failures: int | None = None,
    progress: Progress = silent,
) -> Codebook:
    """Tries `paths` paths; fewer if the search has taken `steps`, or has failed `failures` times.

    It takes the longest paths and does not give the last relay, which is the hardest case.
    """
    stage = f"Sampling paths at {codebook.symbols} symbols"
    search = ExactSearch(codebook, memo=0)
    tried = failed = 0
    for path, field in random_cases(codebook, hops, paths, rng):
        if not tried % _BLOCK:
            progress(stage, tried, paths)
        tried += 1
        failed += search.recover(path[0], hops, field).path != path
        if failed == failures or search.steps >= steps:
            break
    return replace(codebook, evidence=Evidence(hops, tried, failed, exhaustive=False))
