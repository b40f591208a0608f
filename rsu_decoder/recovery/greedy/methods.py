"""Each greedy algorithm of the paper, as the choices that it makes in one pursuit."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from math import comb

from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.greedy.pursuit import Branches

MAX_BRANCHES = 64  # children of one candidate; each costs a pass over every edge


@dataclass(frozen=True)
class Method:
    iterations: tuple[Branches, ...]
    """Used in turn; the last is repeated when a path needs more."""
    path_aware: bool = False
    """Never reuse a tail or a head, and find the last edge as the missing link."""
    generalised: bool = False
    """Gather more columns than hops, and keep those with the largest coefficients."""

    def schedule(self, hops: int, symbols: int) -> list[Branches]:
        if self.generalised:
            rounds = min(hops, symbols // len(self.iterations[0][0]))
        else:
            rounds = hops - 1 if self.path_aware else hops
        return [*self.iterations, *self.iterations[-1:] * rounds][:rounds]


def gamma_omp(gamma: Sequence[int]) -> Method:
    """Iteration i takes the column of rank gamma[i], counting from 1; later ones take the best."""
    if not all(1 <= rank <= MAX_BRANCHES for rank in gamma):
        raise InputError(f"each rank of gamma must be from 1 to {MAX_BRANCHES}")
    return Method(tuple(((rank - 1,),) for rank in (*gamma, 1)))


def l_omp(list_size: int) -> Method:
    return Method((_subsets(1, list_size),))


def pl_omp(list_size: int) -> Method:
    return Method((_subsets(1, list_size),), path_aware=True)


def l_gomp(picks: int, pool: int) -> Method:
    """Each iteration tries every `picks` (v) of the `pool` (w) best columns. gOMP has w = v."""
    return Method((_subsets(picks, pool),), generalised=True)


def pool_for(list_size: int, picks: int) -> int:
    """The least w for which L-gOMP's L, which is w choose v, reaches `list_size`."""
    pools = range(picks, MAX_BRANCHES + 1)
    return next((w for w in pools if comb(w, picks) >= list_size), MAX_BRANCHES + 1)


def _subsets(picks: int, pool: int) -> Branches:
    if not 1 <= picks <= pool <= MAX_BRANCHES or comb(pool, picks) > MAX_BRANCHES:
        raise InputError(
            f"cannot branch on every {picks} of the {pool} best columns, which must give 1 to "
            f"{MAX_BRANCHES} branches; lower --list-size, or change --picks or --pool"
        )
    return tuple(combinations(range(pool), picks))
