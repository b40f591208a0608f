"""One contract for every algorithm that recovers a path from a sum."""

from itertools import pairwise

import numpy as np
import pytest
from codebooks import paths_by_sum, random_codebook, random_route
from hypothesis import given, settings
from hypothesis import strategies as st
from paper import gaussian_codebook
from scipy.optimize import linprog

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.recovery.algorithms import ALGORITHMS, make_recoverer
from rsu_decoder.recovery.l1 import L1Search
from rsu_decoder.recovery.sensing import SensingMatrix

pytestmark = pytest.mark.filterwarnings("error")  # NumPy's would reach a user's terminal
every_algorithm = pytest.mark.parametrize("algorithm", ALGORITHMS)
all_but_exact = pytest.mark.parametrize("algorithm", [a for a in ALGORITHMS if a != "exact"])
ROUTE = (3, 1, 4, 0)


@every_algorithm
@pytest.mark.parametrize("path", [(2, 0), (5, 2, 0), ROUTE, (1, 2, 3, 4, 5, 0)])
def test_long_signatures_give_the_path(algorithm, path):
    codebook = random_codebook(6, 200, 0)
    answer = make_recoverer(codebook, algorithm).recover(
        path[0], len(path) - 1, codebook.provenance(path).tolist()
    )
    assert (answer.status, answer.path) == ("unique" if algorithm == "exact" else "matched", path)


@every_algorithm
def test_a_floats_rounding_is_let_through_and_no_more(algorithm):
    codebook = random_codebook(6, 200, 0)
    recover, field = make_recoverer(codebook, algorithm).recover, codebook.provenance(ROUTE)
    assert recover(3, 3, field - 1e-12) == recover(3, 3, field)
    assert recover(3, 3, field + 0.01).status not in ("unique", "matched")


@every_algorithm
@settings(max_examples=40)
@given(
    nodes=st.integers(2, 6),
    symbols=st.integers(1, 9),
    hops=st.integers(1, 6),
    density=st.sampled_from([0, 0.2, 0.5, 1]),
    kept=st.sampled_from([0.3, 1]),
    seed=st.integers(0, 1000),
)
def test_a_status_is_never_more_than_was_earned(
    algorithm, nodes, symbols, hops, density, kept, seed
):
    """Tiny and sparse codebooks: equal and zero columns, singular supports, and m < v·h."""
    codebook, rng = (
        random_codebook(nodes, symbols, seed, density, kept),
        np.random.default_rng(seed),
    )
    source = int(rng.integers(1, nodes))
    sums = paths_by_sum(codebook, source, hops)
    recoverer = make_recoverer(codebook, algorithm)
    for field in [*list(sums)[:2], tuple(rng.integers(0, hops + 1, symbols).tolist())]:
        answer, fitting = recoverer.recover(source, hops, field), sums.get(field, [])
        assert (answer.path is not None) == (answer.status in ("unique", "matched", "guess"))
        assert {
            "unique": fitting == [answer.path],
            "matched": answer.path in fitting,
            "guess": any(answer.path in paths for y, paths in sums.items() if y != field),
            "ambiguous": len(answer.candidates) > 1 and set(answer.candidates) <= set(fitting),
            "inconsistent": not fitting,
            "undecided": True,
        }[answer.status]


@every_algorithm
def test_the_last_relay_is_respected(algorithm):
    codebook = random_codebook(6, 200, 0)
    recoverer, y = make_recoverer(codebook, algorithm), codebook.provenance(ROUTE)
    assert recoverer.recover(3, 3, y, last_relay=4).path == ROUTE
    other = recoverer.recover(3, 3, y, last_relay=5)
    assert other.path is None or (other.status, other.path[-2]) == ("guess", 5)


@every_algorithm
@pytest.mark.parametrize(
    ("source", "hops", "symbol"),
    [(0, 3, 1), (6, 3, 1), (-1, 3, 1), (3, 0, 1), (3, 6, 1), (3, 255, 1)]
    + [(3, 3, symbol) for symbol in (float("nan"), float("inf"), 1e308, 10**400)],
    ids=lambda value: str(value)[:6],
)
def test_an_impossible_case_has_no_path(algorithm, source, hops, symbol):
    answer = make_recoverer(random_codebook(6, 12, 0), algorithm).recover(
        source, hops, [symbol] * 12
    )
    assert answer.status in ("inconsistent", "undecided")


@all_but_exact
def test_the_order_of_edges_does_not_matter(algorithm):
    codebook, rng = random_codebook(7, 10, 3), np.random.default_rng(3)
    turned = Codebook(codebook.edges[::-1], codebook.signatures[::-1])
    one, other = make_recoverer(codebook, algorithm), make_recoverer(turned, algorithm)
    for path in (random_route(rng, 7, 3) for _ in range(15)):
        y = codebook.provenance(path)
        assert one.recover(path[0], 3, y) == other.recover(path[0], 3, y)


@all_but_exact
@pytest.mark.parametrize("scale", [1e-200, 1e-6, 1, 1e200])
def test_floats_match_at_any_scale_and_after_rounding(algorithm, scale):
    codebook = gaussian_codebook(6, 24, 2)
    codebook = Codebook(codebook.edges, codebook.signatures * scale)
    rounded = [float(f"{symbol:.6g}") for symbol in codebook.provenance(ROUTE)]
    answer = make_recoverer(codebook, algorithm).recover(3, 3, rounded)
    assert (answer.status, answer.path) == ("matched", ROUTE)


@all_but_exact
@pytest.mark.parametrize("scale", [1, 10**6])
def test_a_whole_sum_that_is_out_by_one_is_no_match(algorithm, scale):
    edges = random_codebook(6, 1, 0).edges
    signatures = np.random.default_rng(0).integers(-scale, scale + 1, (len(edges), 64))
    codebook = Codebook(edges, signatures)
    recoverer, y = make_recoverer(codebook, algorithm), codebook.provenance(ROUTE)
    assert recoverer.recover(3, 3, y).status == "matched"
    y[5] += 1
    assert recoverer.recover(3, 3, y).status in ("guess", "undecided")


@pytest.mark.parametrize("signed", [False, True])
def test_l1_agrees_with_the_linear_program_written_out(signed):
    rng, found = np.random.default_rng(0), []
    for seed in range(25):
        codebook, path = gaussian_codebook(7, 10, seed), random_route(rng, 7, 3)
        a, y = codebook.signatures.T, codebook.provenance(path)
        parts = np.hstack([a, -a]) if signed else a
        x = linprog(np.ones(parts.shape[1]), A_eq=parts, b_eq=y).x.reshape(-1, 36).sum(axis=0)
        found.append(set(np.argsort(-x)[:3]) == {codebook.rows[edge] for edge in pairwise(path)})
        search = L1Search(
            SensingMatrix(codebook.edges, codebook.signatures, centre=False), signed=signed
        )
        assert (search.recover(path[0], 3, y).path == path) == found[-1]
    assert any(found) and not all(found)
