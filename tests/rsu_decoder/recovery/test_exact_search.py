from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest
from codebooks import paths_by_sum, random_codebook, random_route
from hypothesis import given, settings
from hypothesis import strategies as st

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.exact import search as search_module
from rsu_decoder.recovery.exact.search import ExactSearch
from rsu_decoder.recovery.result import MAX_CANDIDATES


def beam_only():
    """Small networks would never reach the beam, and only they can be brute-forced."""
    return mock.patch.multiple(
        search_module, is_quick=lambda _, hops: hops == 1, is_enumerable=lambda *_: False
    )


@st.composite
def cases(draw):
    nodes = draw(st.integers(2, 8))
    symbols = draw(st.sampled_from([1, 2, 3, 4, 6, 10, 64, 70]))
    density = draw(st.sampled_from([0.0, 0.05, 0.3, 0.5, 0.5, 0.9, 1.0]))
    seed = draw(st.integers(0, 999))
    codebook = random_codebook(nodes, symbols, seed, density, draw(st.sampled_from([0.6, 1.0])))
    source, hops = draw(st.integers(1, nodes - 1)), draw(st.integers(1, nodes))
    sums = paths_by_sum(codebook, source, hops)
    field = list(draw(st.sampled_from(sorted(sums)))) if sums else [0] * symbols
    field[0] += draw(st.sampled_from([0, 0, 0, 1, -1]))
    last_relay = draw(st.none() | st.integers(1, nodes - 1))
    paths = [path for path in sums.get(tuple(field), []) if last_relay in (None, path[-2])]
    return codebook, (source, hops, field, last_relay), sorted(paths)


@pytest.mark.parametrize("engine", [nullcontext, beam_only])
@settings(max_examples=300)
@given(case=cases())
def test_agrees_with_brute_force(engine, case):
    codebook, question, paths = case
    with engine():
        recovery = ExactSearch(codebook).recover(*question)
    assert recovery.status == {0: "inconsistent", 1: "unique"}.get(len(paths), "ambiguous")
    assert recovery.path == (paths[0] if len(paths) == 1 else None)
    if len(paths) > 1:
        assert len(set(recovery.candidates)) == min(len(paths), MAX_CANDIDATES)
        assert set(recovery.candidates) <= set(paths)


@settings(max_examples=200)
@given(case=cases(), budget=st.integers(0, 600))
def test_a_starved_search_claims_nothing_false(case, budget):
    codebook, question, paths = case
    search = ExactSearch(codebook, budget=budget)
    with beam_only():
        recovery = search.recover(*question)
    assert search.steps <= budget
    assert set(recovery.candidates) <= set(paths)
    assert recovery.path is None or recovery.path in paths
    assert recovery.status != "unique" or len(paths) == 1
    assert recovery.status != "inconsistent" or not paths


def test_a_beam_that_dropped_a_rival_does_not_say_unique():
    codebook, rng = random_codebook(24, 9, seed=1), np.random.default_rng(1)
    wide, missed_rivals = ExactSearch(codebook), 0
    for _ in range(40):
        path = random_route(rng, 24, 5)
        question = (path[0], 5, codebook.provenance(path))
        with beam_only():
            status = ExactSearch(codebook, budget=2500).recover(*question).status
        if wide.recover(*question).status == "ambiguous":
            assert status != "unique"
            missed_rivals += status == "matched"
    assert missed_rivals


@pytest.mark.parametrize("density", [0.5, 0.15, 0.85])
@pytest.mark.parametrize(("nodes", "hops", "symbols"), [(64, 8, 48), (255, 8, 64), (40, 10, 100)])
def test_recovers_long_paths_on_anyones_matrix(nodes, hops, symbols, density):
    codebook, rng = random_codebook(nodes, symbols, 2, density), np.random.default_rng(2)
    search = ExactSearch(codebook)
    for knows_last_relay in [False, True] * 10:
        path = random_route(rng, nodes, hops)
        last_relay = path[-2] if knows_last_relay else None
        assert search.recover(path[0], hops, codebook.provenance(path), last_relay).path == path


def test_garbage_that_looks_like_a_sum_ends_within_the_budget():
    search = ExactSearch(random_codebook(255, 64, seed=3), budget=20_000)
    for field in np.random.default_rng(3).binomial(8, 0.5, (5, 64)):
        before = search.steps
        recovery = search.recover(7, 8, field)
        assert (recovery.status, recovery.path, recovery.detail) == ("undecided", None, None)
        assert 10_000 < search.steps - before <= 20_000


@pytest.mark.parametrize(("memo", "searches"), [(0, 4), (1, 3), (2, 2)])
def test_the_memo_is_bounded(memo, searches):
    codebook = random_codebook(64, 64, seed=4, density=0.15)
    search, searched = ExactSearch(codebook, memo=memo), 0
    first, second = (1, 2, 3, 4, 5, 0), (5, 4, 3, 2, 1, 0)
    for path in (first, first, second, first):
        before = search.steps
        assert search.recover(path[0], 5, codebook.provenance(path)).path == path
        searched += search.steps > before
    assert searched == searches


def test_the_memo_tells_last_relays_apart():
    codebook = random_codebook(8, 24, seed=5)
    search, field = ExactSearch(codebook), codebook.provenance((3, 2, 0))
    assert search.recover(3, 2, field, 2).status == "unique"
    assert search.recover(3, 2, field, 4).status == "inconsistent"


@pytest.mark.parametrize("shape", [list, tuple, np.array, np.float32, np.uint8])
def test_takes_any_sequence_of_whole_numbers(shape):
    binary = random_codebook(6, 20, seed=6)
    codebook = Codebook(binary.edges, binary.signatures.astype(float))
    field = shape(binary.provenance((3, 1, 2, 0)).tolist())
    assert ExactSearch(codebook).recover(3, 3, field).path == (3, 1, 2, 0)


@pytest.mark.parametrize("symbol", [-1, 4, 256, 10**30, 0.5, float("nan"), float("inf")])
def test_no_path_explains_an_impossible_symbol(symbol):
    codebook = random_codebook(6, 20, seed=6)
    field = [symbol, *codebook.provenance((3, 1, 2, 0)).tolist()[1:]]
    assert ExactSearch(codebook).recover(3, 3, field).status == "inconsistent"


@pytest.mark.parametrize(
    ("source", "hops"), [(0, 2), (-1, 2), (6, 2), (1, 0), (1, 255), (1, 10**9)]
)
def test_no_path_has_an_impossible_source_or_length(source, hops):
    search = ExactSearch(random_codebook(6, 4, seed=6))
    assert search.recover(source, hops, [1, 1, 0, 1]).status == "inconsistent"


def test_refuses_what_it_cannot_search():
    codebook = random_codebook(6, 4, seed=6)
    with pytest.raises(InputError, match="3 symbols"):
        ExactSearch(codebook).recover(1, 1, [0, 0, 0])
    with pytest.raises(InputError, match="only 0 and 1"):
        ExactSearch(Codebook(codebook.edges, codebook.signatures - 0.5))
