from collections import Counter
from itertools import pairwise, permutations

import numpy as np
import pytest
from codebooks import colliding_paths, random_codebook, random_route
from hypothesis import given
from hypothesis import strategies as st

from rsu_decoder.codebook.codebook import (
    Codebook,
    Evidence,
    LoopEvidence,
    complete_edges,
    draw_signatures,
)
from rsu_decoder.codebook.paths import AllPaths, count_paths
from rsu_decoder.codebook_design import choose, forecast
from rsu_decoder.codebook_design.choose import design_codebook, grow_codebook, promising_sizes
from rsu_decoder.codebook_design.estimate import error_bound, estimate, random_cases
from rsu_decoder.codebook_design.repair import certify
from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.exact.search import ExactSearch

sizes = st.integers(2, 7).flatmap(lambda n: st.tuples(st.just(n), st.integers(1, min(4, n - 1))))


def edge_sets(nodes, hops):
    return [frozenset(pairwise((*way, 0))) for way in permutations(range(1, nodes), hops)]


@given(sizes)
def test_every_path_is_listed_once(size):
    nodes, max_hops = size
    codebook = random_codebook(nodes, 1, seed=1)
    paths, edges = AllPaths(codebook, max_hops), list(map(tuple, codebook.edges.tolist()))
    listed = [paths.edges_of(path) for path in range(paths.count)]
    expected = [path for hops in range(1, max_hops + 1) for path in edge_sets(nodes, hops)]
    assert Counter(frozenset(edges[row] for row in rows) for rows in listed) == Counter(expected)
    totals = paths.fold(np.add, np.arange(len(edges)), np.empty(paths.count, int))
    assert totals.tolist() == [sum(rows) for rows in listed]


@given(sizes, st.integers(1, 7), st.integers(0, 99), st.sampled_from([0, 100_000, 1_000_000]))
def test_the_recorded_collisions_are_the_true_ones(size, symbols, seed, work):
    nodes, hops = size
    drawn = random_codebook(nodes, symbols, seed)
    codebook = certify(drawn, hops, np.random.default_rng(seed), work=work)
    failures = colliding_paths(codebook, hops)
    assert codebook.evidence == Evidence(hops, count_paths(nodes, hops), failures, exhaustive=True)
    assert codebook.evidence.certified == (failures == 0)


def test_the_papers_network_is_certified_at_ten_symbols():
    codebook = design_codebook(15, 4, None, entropy=1)
    assert (codebook.symbols, codebook.evidence.certified) == (10, True)
    assert colliding_paths(codebook, 4) == 0
    assert colliding_paths(random_codebook(15, 10, seed=1), 4) > 0


def test_six_hops_are_certified_and_proved_on_recovery():
    codebook = design_codebook(14, 6, None, entropy=1)
    looped = LoopEvidence(6, sum(13 * 12**relays for relays in range(6)) - 1_409_005, 0)
    assert (codebook.symbols, codebook.evidence) == (16, Evidence(6, 1_409_005, 0, True, looped))
    search = ExactSearch(codebook)
    for path, field in random_cases(codebook, 6, 200, np.random.default_rng(1)):
        recovery = search.recover(path[0], 6, field)
        assert (recovery.status, recovery.path) == ("unique", path)


@pytest.mark.parametrize(("nodes", "hops", "symbols"), [(11, 10, 8), (255, 3, 4), (64, 4, 6)])
def test_search_ends_wherever_a_certificate_could_be_made(nodes, hops, symbols):
    codebook = random_codebook(nodes, symbols, seed=1)
    search = ExactSearch(codebook, budget=0)
    for path, field in random_cases(codebook, hops, 3, np.random.default_rng(1)):
        assert search.recover(path[0], hops, field).status in ("unique", "ambiguous")


def test_too_few_symbols_are_not_called_certified():
    codebook = design_codebook(8, 4, 2, entropy=1)
    assert not codebook.evidence.certified
    assert codebook.evidence.failures == colliding_paths(codebook, 4)


def test_a_size_that_fails_gives_way_to_the_next(monkeypatch):
    monkeypatch.setattr(choose, "promising_sizes", lambda *_: [2, 8, 10])
    assert design_codebook(8, 4, None, entropy=1).symbols == 8


def test_no_size_is_tried_that_leaves_no_room(monkeypatch):
    monkeypatch.setattr(choose, "promising_sizes", lambda *_: [2, 8, 10])
    with pytest.raises(InputError, match="--symbols 2"):
        design_codebook(8, 4, None, entropy=1, fits=lambda symbols: symbols < 8)


def test_a_sampled_size_that_fails_gives_way_to_the_next(monkeypatch):
    monkeypatch.setattr(choose, "promising_sizes", lambda *_: [8, 32, 40])
    codebook = design_codebook(20, 7, None, entropy=1, sample=100)
    assert (codebook.symbols, codebook.evidence) == (32, Evidence(7, 100, 0, exhaustive=False))


@pytest.mark.parametrize(("nodes", "hops"), [(50, 8), (100, 12)])
def test_the_first_size_tried_recovers_a_large_network(nodes, hops):
    codebook = design_codebook(nodes, hops, promising_sizes(nodes, hops)[0], entropy=1, sample=300)
    assert codebook.evidence == Evidence(hops, 300, 0, exhaustive=False)
    assert not codebook.evidence.certified


def test_the_entropy_alone_decides():
    first, again, other = (design_codebook(10, 4, 8, entropy) for entropy in (1, 1, 2))
    assert (first.signatures == again.signatures).all()
    assert (first.signatures != other.signatures).any()


def test_an_estimate_agrees_with_the_count():
    codebook = random_codebook(7, 5, seed=1)
    longest = (colliding_paths(codebook, 4) - colliding_paths(codebook, 3)) / 360
    sampled = estimate(codebook, 4, np.random.default_rng(1), paths=2000, steps=1).evidence
    assert 0.1 < longest < 0.9
    assert sampled.error_rate == pytest.approx(longest, abs=0.04)


@pytest.mark.parametrize(("failures", "paths"), [(0, 30_000), (2, 2000), (400, 900), (7, 7)])
def test_the_bound_on_an_estimate_is_scipys(failures, paths):
    stats = pytest.importorskip("scipy.stats")
    expected = stats.binomtest(failures, paths, alternative="less").proportion_ci(0.95).high
    assert error_bound(Evidence(8, paths, failures, False)) == pytest.approx(expected, rel=1e-3)


def test_an_estimate_stops_at_its_limits():
    codebook, rng = random_codebook(40, 12, seed=1), np.random.default_rng(1)
    assert estimate(codebook, 6, rng, paths=999, steps=10**9, failures=2).evidence.failures == 2
    assert estimate(codebook, 6, rng, paths=999, steps=1).evidence.paths == 1


@pytest.mark.parametrize(("symbols", "nodes", "holds"), [(10, 11, True), (5, 10, False)])
def test_growth_keeps_every_signature_and_counts_again(symbols, nodes, holds):
    old = design_codebook(6, 4, symbols, entropy=1)
    new = grow_codebook(old, nodes, 4, entropy=2)
    assert old.evidence.certified
    assert sorted(new.edges.tolist()) == complete_edges(nodes).tolist()
    assert (new.signatures[new.rows[tuple(old.edges.T)]] == old.signatures).all()
    assert (new.evidence.certified, new.evidence.failures) == (holds, colliding_paths(new, 4))


@pytest.mark.parametrize(("nodes", "hops"), [(8, 7), (30, 7)])
def test_growth_past_counting_keeps_the_kind_of_signature(nodes, hops):
    old = design_codebook(nodes, hops, 48, entropy=1, sample=20)
    new = grow_codebook(old, 40, hops, entropy=2, sample=20)
    assert new.evidence == Evidence(hops, 20, 0, exhaustive=False)
    assert new.weight == old.weight


@pytest.mark.parametrize(("nodes", "hops"), [(2, 1), (5, 4), (7, 3), (7, 6), (8, 5)])
def test_rivals_are_counted_exactly(nodes, hops):
    ours, *_ = paths = [path for path in edge_sets(nodes, hops) if 1 not in dict(path).values()]
    paths = [path for path in paths if 1 in dict(path)]
    counts = Counter(len(ours - path) for path in paths)
    assert forecast.rivals(nodes, hops) == tuple(counts[k] for k in range(hops + 1))


def test_forecast_ambiguity_is_near_the_counted_one():
    rng, edges = np.random.default_rng(1), complete_edges(12)
    codebooks = [Codebook(edges, draw_signatures(rng, len(edges), 12, 3)) for _ in range(5)]
    longest = [certify(c, 4, rng, work=0).evidence.failures for c in codebooks]
    expected = sum(
        len(edge_sets(12, hops)) * forecast.ambiguity(12, hops, 12, 3) for hops in (2, 3, 4)
    )
    assert np.mean(longest) == pytest.approx(expected, rel=0.4)


def test_a_field_of_the_wrong_weight_is_refuted_without_a_search():
    rng, edges = np.random.default_rng(1), complete_edges(100)
    codebook = Codebook(edges, draw_signatures(rng, len(edges), 48, 4))
    path, search = random_route(rng, 100, 8), ExactSearch(codebook)
    field = codebook.provenance(path)
    field[field.argmin()] += 1
    assert (search.recover(path[0], 8, field).status, search.steps) == ("inconsistent", 0)
