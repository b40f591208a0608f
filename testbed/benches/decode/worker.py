"""Measures one algorithm on one codebook, in a process of its own so that memory is its alone.

The job is a JSON argument, and the result is a JSON line.
"""

import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.codebook.storage import load_codebook
from rsu_decoder.codebook_design.estimate import random_cases
from rsu_decoder.common.errors import NceeError
from rsu_decoder.common.words import printable
from rsu_decoder.recovery.algorithms import make_recoverer
from rsu_decoder.recovery.exact.search import ExactSearch
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.recovery.user_algorithm import AlgorithmError, UserRecoverer, is_user_algorithm
from testbed.benches.sklearn_omp import TextbookOmp

PATHS = "paths"
RANDOM_FIELDS, UNRELATED_SUMS = GARBAGE = ("random fields", "unrelated sums")
USER_ERROR = 3
"""The exit status when a user's algorithm is at fault."""

_BATCH = 200
_MAX_SECONDS = 60  # a slower algorithm is measured on the packets that it got through


class TimedCase(NamedTuple):
    source: int
    field: NDArray[Any]
    path: NodePath | None


class Answer(NamedTuple):
    path: NodePath | None
    seconds: float
    steps: int | None = None


def measure(
    file: str, hops: int, algorithm: str, case: str, packets: int, seed: int
) -> dict[str, Any]:
    codebook = load_codebook(Path(file))
    cases = list(make_cases(codebook, hops, case, packets, seed))
    answer = _textbook if algorithm.startswith("sklearn") else _ours
    answer = _users if is_user_algorithm(algorithm) else answer
    answers, deadline = [], perf_counter() + _MAX_SECONDS
    for one in answer(codebook, hops, algorithm, cases):
        answers.append(one)
        if algorithm != "exact" and perf_counter() > deadline:
            break
    micros = 1e6 * np.array([answer.seconds for answer in answers])
    pairs = [(case, answer.path) for case, answer in zip(cases, answers, strict=False)]
    steps = [answer.steps for answer in answers if answer.steps is not None]
    return {
        "packets": len(answers),
        "not_recovered": sum(case.path not in (None, found) for case, found in pairs),
        "wrong": sum(_is_wrong(codebook, case, found) for case, found in pairs if found),
        "median_us": round(float(np.median(micros)), 1),
        "p99_us": round(float(np.percentile(micros, 99)), 1),
        "max_us": round(float(micros.max()), 1),
        "max_steps": max(steps, default=None),
        "memory_mb": _peak_memory_mb(),
    }


def _is_wrong(codebook: Codebook, case: TimedCase, found: NodePath) -> bool:
    """Garbage has no true path, but may be some path's sum by chance."""
    if case.path:
        return found != case.path
    return not np.array_equal(codebook.provenance(found), case.field)


def make_cases(
    codebook: Codebook, hops: int, case: str, packets: int, seed: int
) -> Iterator[TimedCase]:
    rng = np.random.default_rng([seed, 1])
    for path, field in random_cases(codebook, hops, packets, rng):
        if case == RANDOM_FIELDS:
            yield TimedCase(path[0], rng.integers(hops + 1, size=len(field)), None)
        elif case == UNRELATED_SUMS:
            # Passes every quick test and starts like a path, so it makes the search work hardest.
            rows = rng.integers(len(codebook.edges), size=hops)
            rows[0] = codebook.rows[path[:2]]
            yield TimedCase(path[0], codebook.signatures[rows].sum(axis=0), None)
        else:
            yield TimedCase(path[0], field, path)


def _ours(
    codebook: Codebook, hops: int, algorithm: str, cases: list[TimedCase]
) -> Iterator[Answer]:
    exact = ExactSearch(codebook, memo=0) if algorithm == "exact" else None
    recoverer = exact or make_recoverer(codebook, algorithm)
    recoverer.recover(cases[0].source, hops, cases[0].field)  # builds tables, as a daemon does once
    for source, field, _ in cases:
        steps, start = exact.steps if exact else 0, perf_counter()
        recovery = recoverer.recover(source, hops, field)
        yield Answer(recovery.path, perf_counter() - start, exact.steps - steps if exact else None)


def _users(
    codebook: Codebook, hops: int, algorithm: str, cases: list[TimedCase]
) -> Iterator[Answer]:
    recoverer = UserRecoverer(algorithm, codebook)
    recoverer.path(cases[0].source, hops, cases[0].field)  # ours are warmed up too
    for source, field, _ in cases:
        yield Answer(recoverer.path(source, hops, field), recoverer.seconds)


def _textbook(
    codebook: Codebook, hops: int, algorithm: str, cases: list[TimedCase]
) -> Iterator[Answer]:
    omp = TextbookOmp(codebook, hops)
    omp.solve(omp.centre(cases[0].field))
    size = _BATCH if algorithm.endswith("batch") else 1
    for first in range(0, len(cases), size):
        batch = cases[first : first + size]
        centred = omp.centre(np.array([case.field for case in batch]))
        start = perf_counter()
        weights = omp.solve(centred if len(batch) > 1 else centred[0])
        seconds = (perf_counter() - start) / len(batch)
        for case, row in zip(batch, np.atleast_2d(weights), strict=True):
            yield Answer(omp.path(case.source, row), seconds)


def _peak_memory_mb() -> int | None:
    """Of the whole process; None on Windows."""
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak as well
        match = re.search(r"VmHWM:\s*(\d+) kB", status.read_text())
        return round(int(match[1]) * 1024 / 1e6) if match else None
    if sys.platform == "darwin":
        import resource

        return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
    return None


if __name__ == "__main__":
    try:
        print(json.dumps(measure(**json.loads(sys.argv[1]))))
    except AlgorithmError as error:
        print(f"\n{printable(str(error))}; --export FOLDER saves the matrix", file=sys.stderr)
        sys.exit(USER_ERROR)
    except NceeError as error:
        sys.exit(str(error))
