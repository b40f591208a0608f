"""What the greedy and l1 algorithms share: the paper's matrix A, and the choice among paths."""

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.recovery.result import FLOAT_TOLERANCE, NodePath, Provenance, Recovery, conclude

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]

UNDECIDED = Recovery("undecided")

_LARGEST_SYMBOL = 1e100  # of the largest entry: its square is still finite


class SensingMatrix:
    """Signatures as `columns` (matrices x E x m), scaled so that no entry passes 1 in size.

    There is one matrix for all packets or, in a bench, one for each. Edges are sorted, so that ties
    fall the same way whatever order they came in.
    """

    def __init__(self, edges: NDArray[Any], signatures: NDArray[Any], *, centre: bool) -> None:
        order = np.lexsort((edges[:, 1], edges[:, 0]))
        self.edges = edges[order].astype(np.int16)
        self.tails, self.heads = self.edges.T.copy()
        columns = np.take(signatures, order, axis=-2).astype(np.float64)
        columns = columns.reshape(-1, len(edges), signatures.shape[-1])
        first = Codebook(edges[order], columns[0])
        self.nodes, self.rows, self.symbols = first.nodes, first.rows, first.symbols
        is_binary = first.is_binary
        self._scale = max(float(columns.max()), -float(columns.min())) or 1.0
        self.is_whole = is_binary or signatures.dtype.kind != "f"
        self.tolerance = min(FLOAT_TOLERANCE, 0.25 / self._scale if self.is_whole else 1)
        self._centre = _density(columns) if centre and is_binary else 0.0
        columns /= self._scale
        columns -= self._centre
        self.columns: Floats = columns

    def measurement(self, source: int, hops: int, provenance: Provenance) -> Floats | None:
        """One packet's y, as a batch of one; None when no path can have these properties."""
        if not (0 < source < self.nodes and 0 < hops < self.nodes):
            return None
        try:
            symbols = np.asarray(provenance, dtype=np.float64)
        except (OverflowError, TypeError, ValueError):
            return None
        if symbols.shape != (self.symbols,):
            return None
        if not float(np.abs(symbols).max()) / self._scale < _LARGEST_SYMBOL:  # NaN fails too
            return None
        return self.measurements(hops, symbols[None])

    def measurements(self, hops: int, provenances: NDArray[Any]) -> Floats:
        """Sums of signatures (packets x m) as sums of columns."""
        measured: Floats = provenances / self._scale - hops * self._centre
        return measured

    def for_packets(self, packets: list[int]) -> "SensingMatrix":
        """The matrices of a part of the batch."""
        if len(self.columns) == 1:
            return self
        part = copy(self)
        part.columns = self.columns[packets]
        return part

    def take(self, packets: Indices, rows: Indices) -> Floats:
        """The columns of these edges, each from its packet's matrix."""
        if len(self.columns) > 1:
            rows = rows + packets * len(self.edges)
        return self.columns.reshape(-1, self.symbols).take(rows, axis=0)

    def choose(self, measured: Floats, found: Sequence[tuple[int, NodePath]]) -> list[Recovery]:
        """For each packet, the least-residue path among the (packet, path) pairs of `found`."""
        answers = [UNDECIDED] * len(measured)
        if not found:
            return answers
        table = np.array([(packet, *path) for packet, path in found])
        packets, rows = table[:, 0], self.rows[table[:, 1:-1], table[:, 2:]]
        residues = self.take(packets[:, None], rows).sum(axis=1) - measured[packets]
        squares = (residues * residues).sum(axis=1)
        squares[rows.min(axis=1) < 0] = np.inf  # a missing link need not be in the codebook
        # Any symbol of a float sum may be rounded; no symbol of a whole one may be out by 1.
        allowed = self.tolerance**2 * (1 if self.is_whole else self.symbols)
        exact: dict[int, list[NodePath]] = {}
        least: dict[int, float] = {}
        for (packet, path), square in zip(found, squares.tolist(), strict=True):
            if square <= allowed:
                exact.setdefault(packet, []).append(path)
            elif square < least.get(packet, np.inf):
                least[packet] = square
                answers[packet] = Recovery("guess", path)
        for packet, paths in exact.items():
            answers[packet] = conclude(paths, exhaustive=False)
        return answers


def _density(bits: Floats) -> float:
    """What to take from 0/1 entries so that heavy columns stop winning every correlation."""
    density = float(bits.mean())
    return 0.5 if abs(density - 0.5) < 0.125 else density  # at 1/2 all columns have one length
