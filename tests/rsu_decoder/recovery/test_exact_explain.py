from itertools import pairwise, product

import numpy as np
import pytest
from codebooks import random_codebook, random_route
from hypothesis import given
from hypothesis import strategies as st

from rsu_decoder.codebook_design import choose
from rsu_decoder.recovery.exact.search import ExactSearch

SIZES = [(15, 32, 0.5), (100, 96, 0.12), (64, 96, 0.5)]


@pytest.fixture(scope="module", params=SIZES, ids=str)
def codebook(request):
    nodes, symbols, density = request.param
    return random_codebook(nodes, symbols, 1, density)


def field_of(codebook, route, silent=None):
    signed = [edge for edge in pairwise(route) if edge[0] != silent]
    return sum(codebook.provenance(edge) for edge in signed)


def detail_of(codebook, source, hops, field, last_relay=None):
    recovery = ExactSearch(codebook, budget=30_000).recover(source, hops, field, last_relay)
    assert recovery.status == "inconsistent" or not recovery.detail
    assert recovery.path is None
    return recovery.detail


@pytest.mark.parametrize("last_relay", [None, 9])
def test_names_a_loop(codebook, last_relay):
    field = field_of(codebook, (3, 7, 2, 7, 9, 0))
    assert detail_of(codebook, 3, 5, field, last_relay) == (
        "fits a routing loop 7 → 2 → 7, on the route 3 → 7 → 2 → 7 → 9 → RSU"
    )


def test_names_a_loop_too_long_for_any_path():
    codebook = random_codebook(4, 32, seed=1)
    field = field_of(codebook, (1, 2, 1, 3, 1, 2, 0))  # its two loops fit in either order
    assert "routing loop 1 → " in detail_of(codebook, 1, 6, field)


@pytest.mark.parametrize("last_relay", [None, 9])
@pytest.mark.parametrize("silent", [7, 2, 9])
@pytest.mark.parametrize(("hops", "words"), [(4, ""), (3, " or counting the hop")])
def test_names_a_relay_that_did_not_sign(codebook, silent, hops, words, last_relay):
    field = field_of(codebook, (3, 7, 2, 9, 0), silent)
    assert detail_of(codebook, 3, hops, field, last_relay) == (
        f"fits relay {silent} forwarding without signing{words}, on the route 3 → 7 → 2 → 9 → RSU"
    )


def test_blames_nobody_when_only_the_last_relay_is_wrong(codebook):
    assert detail_of(codebook, 3, 4, field_of(codebook, (3, 7, 2, 9, 0)), last_relay=5) is None


def test_blames_nobody_for_a_changed_symbol(codebook):
    field = field_of(codebook, (3, 7, 2, 9, 0))
    field[np.argmax(field)] -= 1
    assert detail_of(codebook, 3, 4, field) is None


@pytest.mark.parametrize(("nodes", "hops"), [(50, 8), (100, 12)])
def test_names_faults_at_the_size_that_init_chooses(nodes, hops):
    codebook = choose.design_codebook(
        nodes, hops, choose.promising_sizes(nodes, hops)[0], 1, sample=1
    )
    search, rng = ExactSearch(codebook), np.random.default_rng(1)
    for _ in range(5):
        path = random_route(rng, nodes, hops)
        loop = (*path[:4], path[2], *path[5:])
        for field, words in [
            (field_of(codebook, loop), f"loop {path[2]} → {path[3]} → {path[2]}"),
            (field_of(codebook, path, path[3]), f"relay {path[3]} forwarding without signing"),
        ]:
            recovery = search.recover(path[0], hops, field)
            assert (recovery.status, recovery.path) == ("inconsistent", None)
            assert words in recovery.detail


def causes_by_sum(codebook, source, hops):
    """Every single fault, by brute force. None stands for a clean path."""
    causes = {}
    for length in (hops, hops + 1):
        for relays in product(range(1, codebook.nodes), repeat=length - 1):
            route = (source, *relays, 0)
            if any(tail == head for tail, head in pairwise(route)):
                continue
            simple, edges = len(set(route)) == len(route), tuple(sorted(pairwise(route)))
            faults = [(silent, (edges, silent)) for silent in relays if simple]
            if length == hops:
                faults.append((None, None if simple else (edges, None)))
            for silent, cause in faults:
                total = tuple(field_of(codebook, route, silent).tolist())
                causes.setdefault(total, set()).add(cause)
    return causes


@given(st.data(), st.integers(3, 6), st.integers(1, 4), st.integers(3, 9), st.integers(0, 99))
def test_explains_just_where_one_cause_or_a_loop_fits(data, nodes, hops, symbols, seed):
    codebook = random_codebook(nodes, symbols, seed)
    causes = causes_by_sum(codebook, 1, hops)
    search = ExactSearch(codebook)
    for field in data.draw(st.lists(st.sampled_from(sorted(causes)), min_size=5, max_size=5)):
        fitting, detail = causes[field], search.recover(1, hops, field).detail or ""
        has_loop = None not in fitting and any(silent is None for _, silent in fitting)
        assert bool(detail) == (has_loop or (len(fitting) == 1 and None not in fitting))
        assert ("routing loop" in detail) == has_loop
        assert (f"; {len(fitting) - 1} other fault" in detail) == (has_loop and len(fitting) > 1)


def test_a_named_fault_is_not_inconsistent_without_a_proof():
    dense, route = random_codebook(64, 96, 1), (3, 7, 2, 7, 9, 11, 20, 31, 0)
    recovery = ExactSearch(dense, budget=10_000).recover(3, 8, field_of(dense, route))
    assert (recovery.status, recovery.path) == ("undecided", None)
    assert "loop 7 → 2 → 7" in recovery.detail
