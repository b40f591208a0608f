from itertools import pairwise
from math import isnan

import numpy as np
import pytest
from codebooks import random_codebook
from networks import make_settings
from scipy.stats import binom, binomtest

from rsu_decoder.codebook.codebook import Codebook, complete_edges
from rsu_decoder.recovery.algorithms import make_recoverer
from testbed.benches import plots
from testbed.benches.accuracy.cost import operations
from testbed.benches.accuracy.curves import (
    AlgorithmChoice,
    Point,
    Sweep,
    count_errors,
    draw_signatures,
)
from testbed.benches.accuracy.equal_size import mean_bits
from testbed.benches.error_counts import bloom_errors, list_errors, ncee_errors, random_paths
from testbed.benches.intervals import confidence_interval, median_interval


@pytest.mark.parametrize(("errors", "packets"), [(0, 200), (1, 10_000), (37, 100), (5, 5)])
def test_the_interval_is_scipys_wilson_interval(errors, packets):
    expected = binomtest(errors, packets).proportion_ci(method="wilson")
    assert confidence_interval(errors, packets) == pytest.approx(tuple(expected), abs=1e-7)


@pytest.mark.parametrize("count", [10, 57, 200, 1000])
def test_the_median_interval_covers_95_percent(count):
    low, high = median_interval(range(count)[::-1])
    assert 0.95 <= binom.cdf(high, count, 0.5) - binom.cdf(low, count, 0.5) < 0.999


def test_random_paths_are_every_simple_path_equally_often():
    paths = random_paths(np.random.default_rng(0), 4, 2, 6000)
    kinds, counts = np.unique(paths, axis=0, return_counts=True)
    assert kinds.tolist() == [[a, b, 0] for a in (1, 2, 3) for b in (1, 2, 3) if a != b]
    assert 900 < counts.min() <= counts.max() < 1100


@pytest.mark.parametrize(
    ("point", "algorithms"),
    [
        (Point("gaussian", 7, 4, 8), ["omp", "l-omp", "pl-omp", "l-gomp", "l1"]),
        (Point("binary", 40, 4, 24), ["pl-omp", "exact"]),  # too large for one batch
    ],
)
def test_the_bench_counts_the_errors_of_the_library(point, algorithms):
    rng = np.random.default_rng(5)
    paths = random_paths(rng, point.nodes, 4, 40)
    codebooks = [Codebook(complete_edges(point.nodes), s) for s in draw_signatures(rng, point, 40)]
    expected = [
        sum(
            make_recoverer(codebook, name).recover(p[0], 4, codebook.provenance(p)).path != p
            for codebook, p in zip(codebooks, paths, strict=True)
        )
        for name in algorithms
    ]
    assert (
        count_errors(point, [AlgorithmChoice(name, 3, 2, 3) for name in algorithms], 40, 5)
        == expected
    )
    assert len(set(expected)) > 1


def test_the_algorithms_rank_as_the_paper_says():
    variants = [
        AlgorithmChoice(name, 3, 2, 3) for name in ("omp", "gomp", "l-gomp", "l-omp", "pl-omp")
    ]
    omp, gomp, l_gomp, l_omp, pl_omp = count_errors(Point("gaussian", 6, 3, 8), variants, 600, 0)
    assert omp > gomp > l_gomp and omp > l_omp > pl_omp > 0


def test_a_sweep_varies_only_the_sizes_that_an_algorithm_has():
    (trial,) = Sweep([(6, 3)], [8], ["omp", "pl-omp", "gomp", "l-gomp"], [3, 6], [2]).trials()
    assert [tuple(label.values())[4:] for label in trial.labels] == [
        ("omp", None, None, None),
        ("pl-omp", 3, None, None),
        ("pl-omp", 6, None, None),
        ("gomp", None, 2, None),
        ("l-gomp", None, 2, 3),
        ("l-gomp", None, 2, 4),
    ]


def test_operation_counts_are_the_papers_sums():
    assert operations("pl-omp", 5, 3, 8, 2) == 5 * 3 * 4 + 2 * 125 * 4
    assert operations("l-omp", 5, 3, 8, 2) == 3 * 8 + 3 * 125 * 8 + 4 * (128 + 24 + 72 + 27)


def test_four_hops_average_the_papers_two_bits_a_symbol():
    assert mean_bits(make_settings(15, 4, symbols=24)) == 48


def test_an_ambiguous_packet_is_an_error():
    assert ncee_errors(random_codebook(6, 8, 0, density=0), 3, "exact", 20, 0) == 20
    assert ncee_errors(random_codebook(6, 40, 0), 3, "exact", 20, 0) == 0
    assert bloom_errors(6, 3, 1, 1, "paper", 20, 0) == 20


@pytest.mark.parametrize("variant", ["paper", "one-digest"])
def test_bloom_errs_less_with_more_bits_and_with_the_stricter_rule(variant):
    loose = [bloom_errors(15, 4, bits, 3, variant, 80, 0, cover=False) for bits in (16, 24, 96)]
    assert all(more > fewer for more, fewer in pairwise(loose)) and loose[-1] == 0
    assert bloom_errors(15, 4, 24, 3, variant, 80, 0) < loose[1]


def test_the_list_never_errs():
    assert list_errors(make_settings(15, 4, scheme="list", id_bits=4), 50, 0) == 0


def test_a_point_with_no_error_stays_on_the_log_axis(tmp_path):
    with plots.figure(tmp_path / "plot.png") as (_, (axes,)):
        plots.error_curve(axes, [1, 2], [(30, 100), (0, 100)])
    curve, _, zeros = (line.get_ydata() for line in axes.lines)
    assert axes.get_yscale() == "log"
    assert curve[0] == 0.3 and isnan(curve[1]) and isnan(zeros[0]) and zeros[1] == 0.005
    assert axes.collections[0].get_segments()[1][1, 1] == confidence_interval(0, 100)[1]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
