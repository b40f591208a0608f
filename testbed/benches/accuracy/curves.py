"""Error against m: every algorithm on the same packets, each with a fresh matrix and path."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook, complete_edges
from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.algorithms import ALGORITHMS, GREEDY, greedy_method, make_recoverer
from rsu_decoder.recovery.greedy.methods import Method, pool_for
from rsu_decoder.recovery.greedy.pursuit import peak_floats
from rsu_decoder.recovery.greedy.search import GreedySearch
from rsu_decoder.recovery.l1 import L1Search
from rsu_decoder.recovery.result import NodePath, Recoverer, Recovery
from rsu_decoder.recovery.sensing import SensingMatrix
from rsu_decoder.recovery.user_algorithm import UserRecoverer, is_user_algorithm
from testbed.benches.accuracy.workers import Trial, blocks
from testbed.benches.error_counts import Seed, random_paths
from testbed.benches.results import export_cases

SIGNATURES = ("gaussian", "binary")
BENCH_ALGORITHMS = (*ALGORITHMS, "l1-signed")  # the last is plain basis pursuit, without x >= 0

_BATCH_FLOATS = 2**20  # large enough to hide NumPy's overhead, small enough to stay near the cache
_MAX_EXPORTED_FLOATS = 2**26  # for one point: 512 MiB, which is held in memory thrice


@dataclass(frozen=True)
class Point:
    signatures: str
    nodes: int
    hops: int
    symbols: int

    @property
    def stream(self) -> tuple[int, ...]:
        return self.nodes, self.hops, self.symbols


@dataclass(frozen=True)
class AlgorithmChoice:
    """An algorithm, with those of L, v and w that it has."""

    algorithm: str
    list_size: int | None = None
    picks: int | None = None
    pool: int | None = None

    def method(self) -> Method:
        return greedy_method(self.algorithm, self.list_size or 1, self.picks or 1, self.pool)


@dataclass(frozen=True)
class Sweep:
    sizes: Sequence[tuple[int, int]] = ((15, 4),)
    """Each n and h."""
    symbols: Sequence[int] = range(8, 33, 4)
    algorithms: Sequence[str] = GREEDY
    list_sizes: Sequence[int] = (3,)
    picks: Sequence[int] = (2,)
    pools: Sequence[int] = ()
    """By default, those that give each list size."""
    signatures: str = "gaussian"

    def trials(self) -> list[Trial]:
        if "exact" in self.algorithms and self.signatures != "binary":
            raise InputError("exact needs signatures of 0 and 1; add --signatures binary")
        choices = list(self._choices())
        for choice in choices:
            if choice.algorithm in GREEDY:
                choice.method()  # refuses bad sizes now, not in a worker
        return [
            Trial(
                [asdict(point) | asdict(choice) for choice in choices],
                partial(count_errors, point, choices),
                point.stream,
            )
            for point in self._points
        ]

    def export(self, folder: Path, packets: int, seed: int) -> None:
        """A file for each point, with the very matrices and packets that its trial measures."""
        floats = max((point.nodes - 1) ** 2 * point.symbols for point in self._points)
        if packets * floats > _MAX_EXPORTED_FLOATS:
            raise InputError(
                "each packet has a matrix of its own, too much for one file; export at most "
                f"--packets {_MAX_EXPORTED_FLOATS // floats}"
            )
        for point in self._points:
            drawn = (_draw(point, *block) for block in blocks(packets, seed, point.stream))
            matrices, paths = zip(*chain.from_iterable(drawn), strict=True)
            edges = complete_edges(point.nodes)
            export_cases(folder, edges, np.concatenate(matrices), [*chain.from_iterable(paths)])

    @property
    def _points(self) -> list[Point]:
        return [Point(self.signatures, *size, m) for size in self.sizes for m in self.symbols]

    def _choices(self) -> Iterator[AlgorithmChoice]:
        for algorithm in self.algorithms:
            if algorithm in ("l-omp", "pl-omp"):
                yield from (AlgorithmChoice(algorithm, list_size=size) for size in self.list_sizes)
            elif algorithm == "gomp":
                yield from (AlgorithmChoice(algorithm, picks=picks) for picks in self.picks)
            elif algorithm == "l-gomp":
                for picks in self.picks:
                    pools = self.pools or sorted({pool_for(n, picks) for n in self.list_sizes})
                    yield from (
                        AlgorithmChoice(algorithm, picks=picks, pool=pool) for pool in pools
                    )
            else:
                yield AlgorithmChoice(algorithm)


def draw_signatures(rng: np.random.Generator, point: Point, matrices: int) -> NDArray[Any]:
    shape = (matrices, (point.nodes - 1) ** 2, point.symbols)
    if point.signatures == "binary":
        return rng.integers(0, 2, shape, dtype=np.uint8)
    return rng.standard_normal(shape)


def _draw(point: Point, packets: int, seed: Seed) -> Iterator[tuple[NDArray[Any], list[NodePath]]]:
    """The packets in batches: a matrix and a path for each."""
    rng = np.random.default_rng(seed)
    all_paths = random_paths(rng, point.nodes, point.hops, packets)
    step = max(1, _BATCH_FLOATS // ((point.nodes - 1) ** 2 * point.symbols))
    for start in range(0, packets, step):
        paths = all_paths[start : start + step]
        yield draw_signatures(rng, point, len(paths)), paths


def count_errors(
    point: Point, choices: Sequence[AlgorithmChoice], packets: int, seed: Seed
) -> list[int]:
    edges, errors = complete_edges(point.nodes), [0] * len(choices)
    for signatures, paths in _draw(point, packets, seed):
        batch = _Batch(edges, signatures, paths)
        for place, choice in enumerate(choices):
            answers = zip(batch.answers(choice), paths, strict=True)
            errors[place] += sum(answer.path != path for answer, path in answers)
    return errors


class _Batch:
    def __init__(
        self, edges: NDArray[Any], signatures: NDArray[Any], paths: list[NodePath]
    ) -> None:
        self._edges, self._signatures = edges, signatures
        self._sources, self._hops = [path[0] for path in paths], len(paths[0]) - 1
        self._matrix = SensingMatrix(edges, signatures, centre=True)
        nodes = np.array(paths)
        rows = self._matrix.rows[nodes[:, :-1], nodes[:, 1:]]
        self._sums = np.take_along_axis(signatures, rows[..., None], axis=1).sum(axis=1)

    def answers(self, choice: AlgorithmChoice) -> Iterator[Recovery]:
        if choice.algorithm in GREEDY:
            yield from self._greedy_answers(choice.method())
            return
        for packet, source in enumerate(self._sources):
            recoverer = self._recoverer(choice.algorithm, self._signatures[packet])
            yield recoverer.recover(source, self._hops, self._sums[packet].tolist())

    def _recoverer(self, algorithm: str, signatures: NDArray[Any]) -> Recoverer:
        if is_user_algorithm(algorithm):
            return UserRecoverer(algorithm, Codebook(self._edges, signatures))
        if algorithm == "l1-signed":
            return L1Search(SensingMatrix(self._edges, signatures, centre=True), signed=True)
        return make_recoverer(Codebook(self._edges, signatures), algorithm)

    def _greedy_answers(self, method: Method) -> Iterator[Recovery]:
        matrix, hops, count = self._matrix, self._hops, len(self._sources)
        measured = matrix.measurements(hops, self._sums)
        step = max(1, _BATCH_FLOATS // peak_floats(matrix, method.schedule(hops, matrix.symbols)))
        for start in range(0, count, step):
            part = list(range(start, min(count, start + step)))
            search = GreedySearch(matrix.for_packets(part), method)
            yield from search.recover_batch(
                self._sources[start : start + step], hops, measured[part]
            )
