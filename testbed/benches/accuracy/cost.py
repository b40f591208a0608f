"""What recovery costs: the paper's operation counts, our times, and scikit-learn's beside them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook, complete_edges
from rsu_decoder.common.errors import require
from rsu_decoder.common.progress import Progress
from rsu_decoder.recovery.algorithms import GREEDY, make_recoverer
from rsu_decoder.recovery.user_algorithm import UserRecoverer
from testbed.benches.accuracy.curves import SIGNATURES, Point, draw_signatures
from testbed.benches.error_counts import random_paths
from testbed.benches.intervals import median_interval
from testbed.benches.results import Row
from testbed.benches.sklearn_omp import TextbookOmp

NODES = 15  # the paper's figure of operation counts gives m but no n
COST_SYMBOLS, SPEED_SYMBOLS = 8, 16
FIXED_LIST_SIZE, FIXED_HOPS = 3, 4
MAX_TIMED_PACKETS = 1000  # enough for a median
_TURN_PACKETS = 10  # so that a solver is timed with its own code in the cache

_Case = tuple[int, int, NDArray[Any]]
"""A source, a hop count and a provenance."""
_Solver = Callable[[int, int, NDArray[Any]], object]


def operations(algorithm: str, n: int, h: int, m: int, list_size: int) -> int:
    """The worst case, counting only what follows the h - 1 iterations that both have."""
    candidates: int = list_size ** (h - 1)
    if algorithm == "pl-omp":
        return (n * h + (h - 1) * n**3) * candidates
    last_iteration = (n - 1) ** 2 * m + m * h + m * h**2 + h**3
    return ((h + h * n**3) * list_size + last_iteration) * candidates


def measure_cost(packets: int, seed: int, progress: Progress) -> Iterator[Row]:
    """L-OMP and PL-OMP against L, and against h."""
    settings = sorted(
        {(FIXED_HOPS, size) for size in range(1, 9)}
        | {(hops, FIXED_LIST_SIZE) for hops in range(2, 9)}
    )
    codebook = _codebook(Point("gaussian", NODES, FIXED_HOPS, COST_SYMBOLS), seed)
    cases = {hops: _cases(codebook, hops, packets, seed) for hops, _ in settings}
    runs = [(*setting, name) for setting in settings for name in ("l-omp", "pl-omp")]
    tasks = [
        (make_recoverer(codebook, name, list_size=size).recover, cases[hops])
        for hops, size, name in runs
    ]
    for (hops, size, name), times in zip(runs, _time_in_turn(tasks, progress, "cost"), strict=True):
        yield {
            "nodes": NODES,
            "hops": hops,
            "symbols": COST_SYMBOLS,
            "algorithm": name,
            "list_size": size,
            "operations": operations(name, NODES, hops, COST_SYMBOLS, size),
            **_summary(times),
        }


def measure_speed(
    packets: int, seed: int, progress: Progress, user_algorithms: Sequence[str] = ()
) -> Iterator[Row]:
    """Each greedy algorithm's time a packet, as a ratio to one call of scikit-learn's OMP."""
    for signatures in SIGNATURES:
        point = Point(signatures, NODES, FIXED_HOPS, SPEED_SYMBOLS)
        codebook = _codebook(point, seed)
        cases = _cases(codebook, point.hops, packets, seed)
        solvers: dict[str, _Solver] = {"scikit-learn": TextbookOmp(codebook, point.hops).fit}
        solvers |= {name: make_recoverer(codebook, name).recover for name in GREEDY}
        solvers |= {name: UserRecoverer(name, codebook).path for name in user_algorithms}
        tasks = [(solve, cases) for solve in solvers.values()]
        all_times = _time_in_turn(tasks, progress, f"speed, {signatures}")
        for name, times in zip(solvers, all_times, strict=True):
            ratio = round(median(times) / median(all_times[0]), 2)
            yield asdict(point) | {"algorithm": name} | _summary(times) | {"ratio": ratio}


def _codebook(point: Point, seed: int) -> Codebook:
    signatures = draw_signatures(np.random.default_rng(seed), point, 1)[0]
    return Codebook(complete_edges(point.nodes), signatures)


def _cases(codebook: Codebook, hops: int, packets: int, seed: int) -> list[_Case]:
    rng = np.random.default_rng([seed, hops])
    paths = random_paths(rng, codebook.nodes, hops, min(packets, MAX_TIMED_PACKETS))
    return [(path[0], hops, codebook.provenance(path)) for path in paths]


def _time_in_turn(
    tasks: Sequence[tuple[_Solver, Sequence[_Case]]], progress: Progress, stage: str
) -> list[list[float]]:
    """Each task's microseconds for each case. Tasks alternate, so that all meet the same noise."""
    packets = len(tasks[0][1])
    times_us: list[list[float]] = [[] for _ in tasks]
    with require("threadpoolctl", "bench").threadpool_limits(1):
        for first in range(0, packets, _TURN_PACKETS):
            progress(stage, first, packets)
            for (solve, cases), times in zip(tasks, times_us, strict=True):
                for case in cases[first : first + _TURN_PACKETS]:
                    start = perf_counter()
                    solve(*case)
                    times.append((perf_counter() - start) * 1e6)
    return times_us


def _summary(times_us: list[float]) -> Row:
    low, high = median_interval(times_us)
    return {
        "packets": len(times_us),
        "median_us": round(median(times_us)),
        "ci_low_us": round(low),
        "ci_high_us": round(high),
    }
