"""The paper's algorithms as it prints them: every Γ in turn, projections and matrix powers.

Slow, and shares no code with the pursuit that it checks. Ties are left to chance, so it is for
Gaussian signatures.
"""

from itertools import combinations, product

import numpy as np

from rsu_decoder.codebook.codebook import Codebook, complete_edges
from rsu_decoder.recovery.path_checks import adjacency, is_path, missing_link


def gaussian_codebook(nodes, symbols, seed):
    edges = complete_edges(nodes)
    return Codebook(edges, np.random.default_rng(seed).standard_normal((len(edges), symbols)))


def adjacency_of(rows, nodes):
    x = np.zeros((nodes - 1) ** 2, dtype=np.int64)
    x[list(rows)] = 1
    return adjacency(x, nodes)


def _fit(codebook, y, support):
    columns = codebook.signatures[support].T
    coefficients = np.linalg.lstsq(columns, y, rcond=None)[0]
    return coefficients, y - columns @ coefficients


def _ranking(codebook, y, support, path_aware=False):
    residue = _fit(codebook, y, support)[1] if support else y
    rows = [row for row in np.argsort(-(codebook.signatures @ residue)) if row not in support]
    if path_aware:
        rows = [row for row in rows if not (codebook.edges[support] == codebook.edges[row]).any()]
    return rows


def gamma_omp(codebook, y, gamma, path_aware=False):
    support = []
    for rank in gamma:
        ranking = _ranking(codebook, y, support, path_aware)
        if rank > len(ranking):
            return None
        support.append(ranking[rank - 1])
    return support


def least_residue_path(codebook, source, hops, y, supports):
    paths = [s for s in supports if is_path(adjacency_of(s, codebook.nodes), source, hops)]
    if not paths:
        return None
    best = min(paths, key=lambda s: np.linalg.norm(y - codebook.signatures[s].sum(axis=0)))
    onward, path = dict(codebook.edges[best].tolist()), [source]
    while path[-1]:
        path.append(onward[path[-1]])
    return tuple(path)


def l_omp(codebook, source, hops, y, size):
    gammas = product(range(1, size + 1), repeat=hops)
    supports = [gamma_omp(codebook, y, gamma) for gamma in gammas]
    return least_residue_path(codebook, source, hops, y, supports)


def pl_omp(codebook, source, hops, y, size):
    supports = []
    for gamma in product(range(1, size + 1), repeat=hops - 1):
        support = gamma_omp(codebook, y, gamma, path_aware=True)
        if support is not None:
            link = missing_link(adjacency_of(support, codebook.nodes), source, hops)
            if link:
                supports.append([*support, codebook.rows[link]])
    return least_residue_path(codebook, source, hops, y, supports)


def l_gomp(codebook, source, hops, y, picks, pool):
    def grow(support, rounds):
        if not rounds or (support and np.linalg.norm(_fit(codebook, y, support)[1]) < 1e-9):
            return [support]
        batches = combinations(_ranking(codebook, y, support)[:pool], picks)
        return [leaf for batch in batches for leaf in grow([*support, *batch], rounds - 1)]

    supports = [
        [support[i] for i in np.argsort(-np.abs(_fit(codebook, y, support)[0]))[:hops]]
        for support in grow([], min(hops, codebook.symbols // picks))
        if len(support) >= hops
    ]
    return least_residue_path(codebook, source, hops, y, supports)
