"""Grows many prefixes at once, a hop at a time, and keeps the likeliest when they are too many.

A prefix's residue is the field less the prefix's signatures. With r hops to go every symbol of it
lies in 0..r: a symbol at 0 forbids a 1 in the next signature, and a symbol at r demands one. That
test loses no true path. Ranking can, so a level says whether anything was dropped on the way to it.
A prefix ranks by the chance that r random signatures add up to its residue.

Work is counted in steps and never timed, so a packet gets the same answer on every machine. A step
is one or two microseconds on a desktop core, and the prices here are fitted to measured times.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import comb, log
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook

DEFAULT_STEPS = 100_000
"""For one packet: at most about 0.2 s, in which the serial link delivers some 20 full frames."""

_PER_LEVEL = 20  # a dozen NumPy calls, however small their arrays
_MASKS_PER_STEP = 400
_PRODUCTS_PER_STEP = 10_000
_MASKS_PER_PREFIX = 60  # copying a residue and packing its bits, as so many mask tests

_WORD_BITS = 64
_POINTS_PER_NAT = 64  # whole points add up exactly, in whatever order a BLAS takes them
_PROOF_PREFIXES = 2048  # a level this wide is kept whole while that may still give a proof
_GATHER_SYMBOLS = 2**18  # a copy this large stays in the cache

Bytes = NDArray[np.uint8]


@dataclass
class Budget:
    """Whoever spends asks first, so `spent` never passes `limit`."""

    limit: int
    spent: int = 0

    @property
    def left(self) -> int:
        return self.limit - self.spent

    def spend(self, steps: int) -> bool:
        if steps > self.left:
            return False
        self.spent += steps
        return True


def _extending_steps(prefixes: int, nodes: int, words: int) -> int:
    """The price of testing every edge out of each prefix, with masks of `words` words."""
    return _PER_LEVEL + prefixes * (nodes + _MASKS_PER_PREFIX) * words // _MASKS_PER_STEP


def _ranking_steps(prefixes: int, nodes: int, words: int) -> int:
    """The price of scoring those edges."""
    per_tail = 2 + nodes * words // 128
    products = prefixes * (nodes + _MASKS_PER_PREFIX) * words * 64
    return _PER_LEVEL + min(prefixes, nodes) * per_tail + products // _PRODUCTS_PER_STEP


class Level(NamedTuple):
    """Row i of `walks` holds a prefix's nodes, and row i of `residues` what it leaves."""

    walks: Bytes
    residues: Bytes
    complete: bool


@lru_cache(maxsize=256)
def log_chances(hops: int, density: float) -> NDArray[np.float64]:
    """Item k is the log of the chance that a symbol is k after `hops` hops."""
    one, zero = log(density), log(1 - density)
    return np.array([log(comb(hops, k)) + k * one + (hops - k) * zero for k in range(hops + 1)])


@lru_cache(maxsize=256)
def _points(hops: int, density: float) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """By a symbol's value with `hops` to go: its score after a 0, and what a 1 adds to that."""
    points = np.rint(_POINTS_PER_NAT * log_chances(hops - 1, density)).astype(np.float32)
    after_zero, after_one = np.pad(points, (0, 1)), np.pad(points, (1, 0))
    return after_zero, after_one - after_zero


def _words(bits: NDArray[np.bool_] | Bytes) -> NDArray[np.uint64]:
    """The last axis, which must fill whole words, packed."""
    return np.packbits(bits.ravel()).view(np.uint64).reshape(*bits.shape[:-1], -1)


class Beam:
    """Follows edges out from a node, or with `backwards` against their direction."""

    def __init__(self, codebook: Codebook, *, backwards: bool = False) -> None:
        rows = np.ascontiguousarray(codebook.rows.T if backwards else codebook.rows)
        self._nodes, self._symbols = codebook.nodes, codebook.symbols
        self._word_count = -(-codebook.symbols // _WORD_BITS)
        padding = ((0, 0), (0, -codebook.symbols % _WORD_BITS))
        self._signatures = np.pad(codebook.signatures.astype(np.uint8), padding)[rows]
        self._masks = np.ascontiguousarray(np.moveaxis(_words(self._signatures), 2, 0))
        self._linked = rows >= 0
        self._to_relay = self._linked & (np.arange(self._nodes) != 0)
        self.density = min(max(codebook.density, 0.001), 0.999)

    def levels(
        self,
        start: int,
        field: Bytes,
        hops: int,
        width: int,
        budget: Budget,
        goal: int | None = None,
    ) -> Iterator[Level]:
        """The prefixes of 0 to `hops` hops; a level with none in it is the last.

        With a `goal` they are simple paths that reach it at the last hop. Without one they may
        loop, and end at any relay. Symbols of `field` must lie in 0..hops.
        """
        residues = np.zeros((1, self._word_count * _WORD_BITS), np.uint8)
        residues[0, : self._symbols] = field
        level = Level(np.array([[start]], np.uint8), residues, complete=True)
        yield level
        for left in range(hops, 0, -1):
            level = self._extend(level, left, width, budget, goal)
            yield level
            if not len(level.walks):
                return

    def widest(self, steps: int, hops: int) -> int:
        """The width at which ranking every level of `hops` hops costs about `steps`."""
        shape = (self._nodes, self._word_count)
        width = 1
        while (
            max(1, hops - 1) * (_extending_steps(width, *shape) + _ranking_steps(width, *shape))
            < steps
        ):
            width += width // 4 + 1
        return width

    def _extend(
        self, level: Level, left: int, width: int, budget: Budget, goal: int | None
    ) -> Level:
        walks, residues, complete = level
        shape = (len(walks), self._nodes, self._word_count)
        if not budget.spend(_extending_steps(*shape)):
            return Level(walks[:0], residues[:0], complete=False)
        tails = walks[:, -1].astype(np.intp)
        if left == 1 and goal is not None:
            fits = (self._signatures[tails, goal] == residues).all(axis=1)
            cells = np.flatnonzero(fits & self._linked[tails, goal]) * self._nodes + goal
        else:
            cells = self._fitting_edges(level, tails, left, goal)
        next_size = len(cells) ** 2 // len(walks)
        may_prove = complete and len(cells) <= _PROOF_PREFIXES and next_size <= 2 * _PROOF_PREFIXES
        if len(cells) > width and not may_prove:
            if not budget.spend(_ranking_steps(*shape)):
                return Level(walks[:0], residues[:0], complete=False)
            cells, complete = cells[_best(self._score(level, tails, left, cells), width)], False
        parents, heads = np.divmod(cells, self._nodes)
        longer = np.empty((len(cells), walks.shape[1] + 1), np.uint8)
        longer[:, :-1] = walks.take(parents, axis=0)
        longer[:, -1] = heads
        rest = residues.take(parents, axis=0) - self._signatures[tails[parents], heads]
        return Level(longer, rest, complete)

    def _fitting_edges(
        self, level: Level, tails: NDArray[np.intp], left: int, goal: int | None
    ) -> NDArray[np.intp]:
        """Each as a cell: its prefix's row times the number of nodes, plus its head."""
        demanded = _words(level.residues == left)
        settled = _words(level.residues == 0) | demanded
        fits = self._to_relay.take(tails, axis=0)
        for word, masks in enumerate(self._masks):
            tested = masks.take(tails, axis=0)
            tested &= settled[:, word, None]
            fits &= tested == demanded[:, word, None]
        if goal is not None:
            fits[np.arange(len(tails))[:, None], level.walks] = False
            fits[:, goal] = False
        return np.flatnonzero(fits)

    def _score(
        self, level: Level, tails: NDArray[np.intp], left: int, cells: NDArray[np.intp]
    ) -> NDArray[np.float32]:
        after_zero, gain_of_one = _points(left, self.density)
        residues = level.residues[:, : self._symbols]
        signatures = self._signatures[:, :, : self._symbols]
        gains = gain_of_one.take(residues)
        if gains.size * self._nodes <= _GATHER_SYMBOLS:
            scores = (signatures[tails].astype(np.float32) @ gains[:, :, None])[:, :, 0]
        else:
            scores = np.empty((len(tails), self._nodes), np.float32)
            order = np.argsort(tails)
            ends = np.cumsum(np.bincount(tails)).tolist()
            for tail, (first, end) in enumerate(zip([0, *ends], ends, strict=False)):
                if first < end:
                    rows = order[first:end]
                    scores[rows] = gains[rows] @ signatures[tail].astype(np.float32).T
        scores += after_zero.take(residues).sum(axis=1)[:, None]
        return scores.take(cells)


def _best(scores: NDArray[np.float32], count: int) -> NDArray[np.intp]:
    """Ties go to the earlier one, where argpartition's choice would depend on the processor."""
    threshold = np.partition(scores, -count)[-count]
    above, level = np.flatnonzero(scores > threshold), np.flatnonzero(scores == threshold)
    return np.concatenate([above, level[: count - len(above)]])
