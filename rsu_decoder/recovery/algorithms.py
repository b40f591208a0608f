"""The recovery algorithms by name."""

from collections.abc import Sequence

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.exact.search import ExactSearch
from rsu_decoder.recovery.greedy import methods
from rsu_decoder.recovery.greedy.search import GreedySearch
from rsu_decoder.recovery.l1 import L1Search
from rsu_decoder.recovery.result import Recoverer
from rsu_decoder.recovery.sensing import SensingMatrix

GREEDY = ("omp", "l-omp", "pl-omp", "gomp", "l-gomp")
ALGORITHMS = ("exact", *GREEDY, "l1")


def make_recoverer(
    codebook: Codebook,
    algorithm: str = "exact",
    *,
    list_size: int = 3,
    picks: int = 2,
    pool: int | None = None,
    gamma: Sequence[int] = (),
) -> Recoverer:
    """`list_size`, `picks` and `pool` are the paper's L, v and w. `gamma` makes omp its Γ-OMP.

    Without `pool`, l-gomp takes the least w that gives it `list_size` branches.
    """
    if algorithm not in ALGORITHMS:
        raise InputError(f"there is no algorithm {algorithm!r}; use one of {', '.join(ALGORITHMS)}")
    if algorithm == "exact":
        return ExactSearch(codebook)
    if algorithm == "l1":
        return L1Search(SensingMatrix(codebook.edges, codebook.signatures, centre=False))
    matrix = SensingMatrix(codebook.edges, codebook.signatures, centre=True)
    return GreedySearch(matrix, greedy_method(algorithm, list_size, picks, pool, gamma))


def greedy_method(
    algorithm: str,
    list_size: int = 3,
    picks: int = 2,
    pool: int | None = None,
    gamma: Sequence[int] = (),
) -> methods.Method:
    if min(list_size, picks) < 1:
        raise InputError("the list size and the picks must be 1 or more")
    if pool is None:
        pool = methods.pool_for(list_size, picks)
    return {
        "omp": lambda: methods.gamma_omp(gamma),
        "l-omp": lambda: methods.l_omp(list_size),
        "pl-omp": lambda: methods.pl_omp(list_size),
        "gomp": lambda: methods.l_gomp(picks, picks),
        "l-gomp": lambda: methods.l_gomp(picks, pool),
    }[algorithm]()
