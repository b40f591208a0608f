"""The O(h) walks against the paper's matrix forms, which define them."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paper import adjacency_of

from rsu_decoder.codebook.codebook import complete_edges
from rsu_decoder.recovery.path_checks import (
    as_path,
    complete_path,
    find_length,
    is_path,
    missing_link,
)


def matrix(edges, nodes):
    rows = {tuple(edge): row for row, edge in enumerate(complete_edges(nodes).tolist())}
    return adjacency_of([rows[edge] for edge in edges], nodes)


def flat(edges):
    return [node for edge in edges for node in edge]


def check_both_tests(nodes, source, edges):
    """Whether the edges are a path, and whether they are a missing-link solution."""
    w, whole = matrix(edges, nodes), as_path(source, flat(edges))
    if edges:
        assert (whole is not None) == is_path(w, source, len(edges))
    if whole:
        assert set(pairwise(whole)) == set(edges)
    link, completed = missing_link(w, source, len(edges) + 1), complete_path(source, flat(edges))
    assert (link is None) == (completed is None)
    if completed:
        assert set(pairwise(completed)) == {*edges, link}
    return whole is not None, completed is not None


@st.composite
def damaged_paths(draw):
    """A path with a few edges lost and a few strays: random edges alone would never pass."""
    nodes = draw(st.integers(2, 9))
    route = draw(st.lists(st.integers(1, nodes - 1), min_size=1, unique=True))
    edges = set(pairwise([*route, 0]))
    edges -= draw(st.sets(st.sampled_from(sorted(edges)), max_size=2))
    everything = list(map(tuple, complete_edges(nodes).tolist()))
    edges |= draw(st.sets(st.sampled_from(everything), max_size=2))
    return nodes, route[0], draw(st.permutations(sorted(edges)))


@given(damaged_paths())
def test_bvc_is_the_adjacency_matrix(case):
    nodes, _, edges = case
    assert set(map(tuple, np.argwhere(matrix(edges, nodes)).tolist())) == set(edges)


@settings(max_examples=300)
@given(damaged_paths())
def test_walks_equal_the_matrix_forms(case):
    check_both_tests(*case)


@pytest.mark.parametrize(
    ("size", "paths", "missing_one"), [(0, 0, 1), (1, 1, 6), (2, 3, 18), (3, 6, 24), (4, 6, 0)]
)
def test_walks_equal_the_matrix_forms_on_every_edge_set_of_five_nodes(size, paths, missing_one):
    everything = list(map(tuple, complete_edges(5).tolist()))
    verdicts = [check_both_tests(5, 2, edges) for edges in combinations(everything, size)]
    # There are 3!/(4-h)! paths of h hops, and each can lose any of its h edges.
    assert np.sum(verdicts, axis=0).tolist() == [paths, missing_one]


def test_the_missing_link_test_as_printed_passes_pieces_that_overlap():
    edges = [(1, 2), (2, 0), (3, 4)]
    assert missing_link(matrix(edges, 5), 1, 4, as_printed=True) == (2, 1)
    assert missing_link(matrix(edges, 5), 1, 4) is None
    assert complete_path(1, flat(edges)) is None


def test_find_length_follows_the_chain_to_its_end():
    w = matrix([(1, 3), (3, 2), (4, 0)], 5)
    reach = np.stack([np.linalg.matrix_power(w, t)[1] for t in (1, 2, 3)], axis=1)
    assert find_length(reach, 1) == (2, 2)
    assert find_length(np.zeros_like(reach), 1) == (0, 1)
