"""The pursuit against the paper as printed (support/paper.py) and against scikit-learn."""

import numpy as np
import paper
import pytest
from codebooks import random_codebook, random_route
from sklearn.linear_model import orthogonal_mp

from rsu_decoder.codebook.codebook import Codebook, complete_edges
from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.algorithms import GREEDY, greedy_method, make_recoverer
from rsu_decoder.recovery.greedy import pursuit
from rsu_decoder.recovery.greedy.methods import gamma_omp, pool_for
from rsu_decoder.recovery.greedy.search import CUT_SHORT, TOO_FEW_SYMBOLS, GreedySearch
from rsu_decoder.recovery.sensing import SensingMatrix


def packets(nodes, hops, symbols, count):
    rng = np.random.default_rng([nodes, hops, symbols])
    for seed in range(count):
        codebook, path = (
            paper.gaussian_codebook(nodes, symbols, seed),
            random_route(rng, nodes, hops),
        )
        yield codebook, path, codebook.provenance(path)


def support(codebook, y, gamma, **options):
    matrix = SensingMatrix(codebook.edges, codebook.signatures, centre=True)
    schedule = gamma_omp(gamma).schedule(len(gamma), codebook.symbols)
    search = pursuit.Pursuit(matrix, matrix.measurements(len(gamma), y[None]), **options)
    return search.run(schedule, 1)[0, 0].tolist()


@pytest.mark.parametrize(("nodes", "hops", "symbols"), [(7, 4, 16), (15, 4, 16), (9, 6, 24)])
def test_omp_with_absolute_values_and_unit_columns_picks_what_scikit_learn_picks(
    nodes, hops, symbols
):
    differences = 0
    for codebook, path, _ in packets(nodes, hops, symbols, 60):
        unit = codebook.signatures / np.linalg.norm(codebook.signatures, axis=1, keepdims=True)
        codebook = Codebook(codebook.edges, unit)
        y = codebook.provenance(path)
        theirs = orthogonal_mp(unit.T, y, n_nonzero_coefs=hops).nonzero()[0].tolist()
        assert sorted(support(codebook, y, [1] * hops, absolute=True)) == theirs
        differences += sorted(support(codebook, y, [1] * hops)) != theirs
    assert differences  # so the signed rule is a different one, and this test can tell


@pytest.mark.parametrize("path_aware", [False, True])
@pytest.mark.parametrize("gamma", [(1, 1, 1, 1), (2, 1, 3, 1), (3, 3, 2, 5)])
def test_gamma_omp_takes_the_ranks_it_is_given(gamma, path_aware):
    for codebook, _, y in packets(9, 4, 12, 15):
        expected = paper.gamma_omp(codebook, y, gamma, path_aware)
        assert support(codebook, y, gamma, path_aware=path_aware) == expected


@pytest.mark.parametrize(("nodes", "hops", "symbols"), [(6, 3, 8), (6, 4, 8), (8, 3, 10)])
@pytest.mark.parametrize(
    ("algorithm", "options", "printed", "sizes"),
    [
        ("omp", {}, paper.l_omp, (1,)),
        ("l-omp", {"list_size": 3}, paper.l_omp, (3,)),
        ("pl-omp", {"list_size": 2}, paper.pl_omp, (2,)),
        ("pl-omp", {"list_size": 5}, paper.pl_omp, (5,)),
        ("gomp", {}, paper.l_gomp, (2, 2)),
        ("l-gomp", {}, paper.l_gomp, (2, 3)),
        ("l-gomp", {"picks": 3, "pool": 5}, paper.l_gomp, (3, 5)),
    ],
)
def test_answers_are_those_of_the_paper_as_printed(
    algorithm, options, printed, sizes, nodes, hops, symbols
):
    for codebook, path, y in packets(nodes, hops, symbols, 10):
        answer = make_recoverer(codebook, algorithm, **options).recover(path[0], hops, y)
        expected = printed(codebook, path[0], hops, y, *sizes)
        assert answer.path == expected
        assert answer.status == {None: "undecided", path: "matched"}.get(expected, "guess")


@pytest.mark.parametrize("algorithm", GREEDY)
def test_a_batch_gets_the_answers_of_its_packets_alone(algorithm):
    codebooks, paths, sums = zip(*packets(8, 5, 14, 25), strict=True)
    signatures = np.stack([codebook.signatures for codebook in codebooks])
    matrix = SensingMatrix(complete_edges(8), signatures, centre=True)
    together = GreedySearch(matrix, greedy_method(algorithm)).recover_batch(
        [path[0] for path in paths], 5, matrix.measurements(5, np.array(sums))
    )
    assert together == [
        make_recoverer(codebook, algorithm).recover(path[0], 5, y)
        for codebook, path, y in zip(codebooks, paths, sums, strict=True)
    ]


@pytest.mark.parametrize("density", [0.5, 0.2])
def test_centring_lets_pl_omp_read_signatures_of_0_and_1(density):
    codebook, rng = random_codebook(15, 32, 1, density), np.random.default_rng(1)
    paths = [random_route(rng, 15, 4) for _ in range(100)]

    def errors(centre):
        matrix = SensingMatrix(codebook.edges, codebook.signatures, centre=centre)
        search = GreedySearch(matrix, greedy_method("pl-omp"))
        return sum(search.recover(p[0], 4, codebook.provenance(p)).path != p for p in paths)

    assert errors(centre=True) <= 10
    assert errors(centre=True) < errors(centre=False)


@pytest.mark.parametrize("algorithm", ["l-omp", "pl-omp", "l-gomp"])
def test_a_list_past_its_limit_is_cut_and_the_answer_says_so(algorithm, monkeypatch):
    monkeypatch.setattr(pursuit, "MAX_LIST", 300)
    codebook = paper.gaussian_codebook(20, 16, 0)
    y = codebook.provenance((*range(1, 16), 0))
    assert make_recoverer(codebook, algorithm).recover(1, 15, y).detail == CUT_SHORT


def test_gomp_says_when_it_has_too_few_symbols():
    answer = make_recoverer(random_codebook(6, 3, 0), "gomp").recover(1, 3, [1, 2, 1])
    assert (answer.status, answer.detail) == ("undecided", TOO_FEW_SYMBOLS)


@pytest.mark.parametrize(
    ("list_size", "picks", "pool"),
    [(1, 2, 2), (3, 2, 3), (4, 2, 4), (6, 2, 4), (3, 1, 3), (3, 3, 4)],
)
def test_l_gomp_takes_its_pool_from_the_list_size(list_size, picks, pool):
    assert pool_for(list_size, picks) == pool
    assert greedy_method("l-gomp", list_size, picks) == greedy_method("l-gomp", 1, picks, pool)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        ("l-omp", {"list_size": 0}),
        ("pl-omp", {"list_size": 65}),
        ("gomp", {"picks": -1}),
        ("l-gomp", {"picks": 3, "pool": 2}),
        ("l-gomp", {"picks": 6, "pool": 12}),
        ("omp", {"gamma": [1, 0]}),
        ("cosamp", {}),
    ],
)
def test_impossible_settings_are_refused(algorithm, options):
    with pytest.raises(InputError):
        make_recoverer(random_codebook(5, 8, 0), algorithm, **options)
