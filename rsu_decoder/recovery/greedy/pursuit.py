"""The list of candidate supports, grown one iteration at a time for a batch of packets.

Arrays are packets x candidates x ..., so one NumPy call serves every Γ of every packet, and Γs with
one prefix share its work. A candidate keeps an orthonormal basis of its columns in place of the
paper's projection P_S. A column that depends on earlier ones adds a zero vector to the basis, so a
singular support needs no special case.

A candidate with too few columns left to choose from takes a forbidden one. That support repeats a
tail or a head, so the path tests drop it.
"""

from collections.abc import Sequence
from functools import cache
from math import prod

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.recovery.sensing import Floats, Indices, SensingMatrix

Branches = Sequence[Sequence[int]]
"""One iteration: for each child of a candidate, the ranks (0 is best) of the columns it adds."""

# What one packet may cost. Past these, only the candidates of least residue go on.
MAX_LIST = 2**14  # each is walked in Python at the end
MAX_FLOATS = 2**21  # 16 MiB an array
MAX_PRODUCTS = 2**30  # multiply-adds in correlations: some tenths of a second

_MERGE_FROM = 16  # a shorter list costs less to carry than to merge
_DEPENDENT = 1e-10  # the share of a column's squared length below which it adds no direction


def widest_list(matrix: SensingMatrix, schedule: Sequence[Branches]) -> int:
    """How many candidates of a packet may enter an iteration."""
    if not schedule:
        return 1
    edges, children = len(matrix.edges), len(schedule[0])
    return max(
        1,
        min(
            MAX_LIST // children,
            MAX_FLOATS // _floats_per_candidate(matrix, schedule),
            MAX_PRODUCTS // (len(schedule) * edges * matrix.symbols),
        ),
    )


def peak_floats(matrix: SensingMatrix, schedule: Sequence[Branches]) -> int:
    """About the most that one packet holds at once, for sizing a batch."""
    width = min(prod(map(len, schedule[:-1])), widest_list(matrix, schedule))
    return width * _floats_per_candidate(matrix, schedule)


def _floats_per_candidate(matrix: SensingMatrix, schedule: Sequence[Branches]) -> int:
    """Its correlations and its children's bases, at their largest."""
    columns = sum(len(branches[0]) for branches in schedule)
    children = max(map(len, schedule), default=1)
    return len(matrix.edges) + children * columns * matrix.symbols


class Pursuit:
    """`support` (packets x candidates x columns) holds rows of the matrix, in the order chosen."""

    def __init__(
        self,
        matrix: SensingMatrix,
        measured: Floats,
        *,
        path_aware: bool = False,
        absolute: bool = False,
    ) -> None:
        """`absolute` ranks columns as textbook OMP does; the paper's correlation is signed."""
        count = len(measured)
        self.support: Indices = np.empty((count, 1, 0), dtype=np.intp)
        self.was_cut = np.zeros(count, dtype=bool)
        """Packets whose list outgrew its limit."""
        self._matrix, self._measured = matrix, measured
        self._path_aware, self._absolute = path_aware, absolute
        self._packets = np.arange(count)[:, None]
        self._residue = measured[:, None, :]
        self._basis = np.empty((count, 1, 0, matrix.symbols))

    def run(self, schedule: Sequence[Branches], width: int) -> Indices:
        """The supports after these iterations."""
        for branches in schedule:
            self._project()
            if self.support.shape[1] > min(width, _MERGE_FROM):
                self._merge(width)
            self._branch(branches)
        return self.support

    def largest(self, count: int) -> Indices:
        """gOMP's output step: of each support, the columns with the largest fitted coefficients."""
        self._project()
        self._merge(MAX_LIST)
        columns = self._matrix.take(self._packets[..., None], self.support)
        triangle = self._basis @ columns.swapaxes(2, 3)
        fitted = (self._basis @ self._measured[:, None, :, None])[..., 0]
        for index in reversed(range(fitted.shape[2])):
            pivot = triangle[:, :, index, index]
            fitted[:, :, index] /= np.where(pivot == 0, 1, pivot)
            fitted[:, :, :index] -= triangle[:, :, :index, index] * fitted[:, :, index, None]
        order = np.argsort(-np.abs(fitted), axis=2, kind="stable")
        return np.take_along_axis(self.support, order[:, :, :count], axis=2)

    def _branch(self, branches: Branches) -> None:
        """Replace each candidate by its children, whose residues wait for `_project`."""
        count, width, size = self.support.shape
        ranked = self._best_columns(max(map(max, branches)) + 1)
        support = np.empty((count, width, len(branches), size + len(branches[0])), dtype=np.intp)
        support[..., :size] = self.support[:, :, None]
        support[..., size:] = ranked.take(branches, axis=1).reshape(count, width, len(branches), -1)
        self.support = support.reshape(count, width * len(branches), -1)

    def _best_columns(self, count: int) -> Indices:
        """For each candidate, the `count` columns most correlated with its residue, best first."""
        matrix, support = self._matrix, self.support
        scores = self._residue @ matrix.columns.swapaxes(1, 2)
        if self._absolute:
            scores = np.abs(scores)
        scores = scores.reshape(-1, len(matrix.edges))
        each = np.arange(len(scores))
        used = support.reshape(len(scores), -1).T
        if self._path_aware and len(used):
            clashes = matrix.tails.take(used)[..., None] == matrix.tails
            clashes |= matrix.heads.take(used)[..., None] == matrix.heads
            np.putmask(scores, np.logical_or.reduce(clashes), -np.inf)
        elif len(used):
            scores[each, used] = -np.inf
        ranked = np.empty((count, len(scores)), dtype=np.intp)
        for rank in range(count):
            ranked[rank] = best = scores.argmax(axis=1)
            if rank + 1 < count:
                scores[each, best] = -np.inf
        return ranked.T

    def _project(self) -> None:
        """Extend each parent's basis by its child's new columns, and take them off the residue."""
        count, width, size = self.support.shape
        _, parents, known, symbols = self._basis.shape
        if known == size:
            return
        basis = np.empty((count, parents, width // parents, size, symbols))
        basis[:, :, :, :known] = self._basis[:, :, None]
        basis = basis.reshape(count, width, size, symbols)
        residue = self._residue.repeat(width // parents, axis=1)[:, :, None]
        for index in range(known, size):
            column = self._matrix.take(self._packets, self.support[:, :, index])[:, :, None]
            square = whole = column @ column.swapaxes(2, 3)
            if index:
                earlier = basis[:, :, :index]
                column -= column @ earlier.swapaxes(2, 3) @ earlier
                square = column @ column.swapaxes(2, 3)
            column /= np.sqrt(np.where(square > _DEPENDENT * whole, square, np.inf))
            residue -= residue @ column.swapaxes(2, 3) * column
            basis[:, :, index : index + 1] = column
        self._basis, self._residue = basis, residue[:, :, 0]

    def _merge(self, width: int) -> None:
        """Keep one of each set of equal supports, and at most `width` of a packet.

        A packet with fewer than the batch's longest list keeps some copies, which do no harm.
        """
        keys = _set_keys(len(self._matrix.edges)).take(self.support).sum(axis=2)
        order = keys.argsort(axis=1, kind="stable")
        keys = keys[self._packets, order]
        squares = (self._residue * self._residue).sum(axis=2)[self._packets, order]
        squares[:, 1:][keys[:, 1:] == keys[:, :-1]] = np.inf
        distinct = (squares < np.inf).sum(axis=1)
        self.was_cut |= distinct > width
        best = squares.argsort(axis=1, kind="stable")[:, : min(width, distinct.max())]
        keep = self._packets, order[self._packets, best]
        self.support, self._basis = self.support[keep], self._basis[keep]
        self._residue = self._residue[keep]


@cache
def _set_keys(edges: int) -> NDArray[np.uint64]:
    """A random word for each edge. Their sum names a support, whatever its order."""
    return np.random.default_rng(0).integers(0, 2**64, edges, dtype=np.uint64)
