"""Finds the routes whose keys are equal, where a route's key is the sum of its edges' keys.

The paths' keys are held, sorted. The looped routes can be far more, so theirs pass by in blocks,
and are held as well only where they are few.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook, Evidence, LoopEvidence
from rsu_decoder.codebook.loops import AllLoops
from rsu_decoder.codebook.paths import AllPaths

Keys = NDArray[np.uint64]

_BLOCK_KEYS = 2**16  # keeps temporary arrays in the cache
_FEW_KEYS = 2**12  # so few are searched as quickly as they are sieved
_SIEVE_AFTER = 0.01  # making the sieve costs about as much as searching for this share of the keys
# Four bits of a word, for each value of a key's lowest twelve. They change the time only.
_MASKS = np.bitwise_or.reduce(
    np.uint32(1) << np.random.default_rng(0).integers(32, size=(4, 2**12), dtype=np.uint32)
)

MAX_HELD_LOOPS = 4_000_000  # 64 MB

_NO_KEYS: Keys = np.empty(0, np.uint64)


class KeySet:
    """A set of 64-bit keys, made for asking about millions that are nearly all absent.

    A blocked Bloom filter, the sieve, rules most of those out. The rest are searched for.
    """

    def __init__(self, in_order: Keys) -> None:
        self._keys, self._asked = in_order, 0
        self._shift = np.uint64(64 - len(in_order).bit_length())

    def find(self, keys: Keys) -> NDArray[np.intp]:
        """The indices of those of `keys` that are in the set, in order."""
        self._asked += len(keys)
        if not len(self._keys):
            return np.empty(0, np.intp)
        if len(self._keys) < _FEW_KEYS or self._asked < _SIEVE_AFTER * len(self._keys):
            return np.flatnonzero(self._search(keys))
        places, masks = self._locate(keys)
        near = np.flatnonzero(self._words.take(places) & masks == masks)
        return near[self._search(keys[near])]

    def _search(self, keys: Keys) -> NDArray[np.bool_]:
        return np.asarray(self._keys.take(self._keys.searchsorted(keys), mode="clip") == keys)

    @cached_property
    def _words(self) -> NDArray[np.uint32]:
        words = np.zeros(2 ** len(self._keys).bit_length(), np.uint32)
        for start in range(0, len(self._keys), _BLOCK_KEYS):
            places, masks = self._locate(self._keys[start : start + _BLOCK_KEYS])
            words[places] |= masks  # of several keys for one word, only the last gets in
            lost = np.flatnonzero(words.take(places) & masks != masks)
            np.bitwise_or.at(words, places[lost], masks[lost])
        return words

    def _locate(self, keys: Keys) -> tuple[NDArray[np.int64], NDArray[np.uint32]]:
        places = (keys >> self._shift).view(np.int64)
        return places, _MASKS.take(keys.view(np.int64) & (len(_MASKS) - 1))


class Collisions:
    def __init__(self, codebook: Codebook, max_hops: int, *, loops: bool) -> None:
        self._max_hops, self._edges = max_hops, len(codebook.edges)
        self._paths = AllPaths(codebook, max_hops)
        self._loops = AllLoops(codebook, max_hops) if loops else None
        self.cost = self._paths.count + (self._loops.count if self._loops else 0)
        """The keys that one call of `find` handles."""
        self._keys, self._sorted = np.empty((2, self._paths.count), np.uint64)
        self._loop_keys = _NO_KEYS
        self._path_set = self._loop_set = KeySet(_NO_KEYS)
        self._shared = _NO_KEYS
        """A key that n paths have is here n - 1 times."""
        self._mistaken, self._mistaken_keys = np.empty(0, np.intp), _NO_KEYS
        """The looped routes that have a path's key."""

    @property
    def count(self) -> int:
        return len(self._shared) + len(self._mistaken)

    def find(self, of_edge: Keys) -> None:
        self._sorted[:] = self._paths.fold(np.add, of_edge, self._keys)
        self._sorted.sort()
        self._shared = self._sorted[1:][self._sorted[1:] == self._sorted[:-1]]
        self._path_set = KeySet(self._sorted)
        if self._loops and self._loops.count:
            self._find_loops(self._loops, of_edge)

    def _find_loops(self, loops: AllLoops, of_edge: Keys) -> None:
        held, numbers, mistaken, start = [_NO_KEYS], [], [], 0
        for keys in loops.fold(np.add, of_edge):
            found = self._path_set.find(keys)
            numbers.append(start + found)
            mistaken.append(keys[found])
            start += len(keys)
            if loops.count <= MAX_HELD_LOOPS:
                held.append(keys)
        self._mistaken, self._mistaken_keys = np.concatenate(numbers), np.concatenate(mistaken)
        self._loop_keys = np.concatenate(held)
        self._loop_set = KeySet(np.sort(self._loop_keys) if self.count else _NO_KEYS)

    def evidence(self) -> Evidence:
        loops, failures = self._loops, len(self._shared) + len(np.unique(self._shared))
        of_loops = (
            LoopEvidence(loops.full_hops, loops.count, len(self._mistaken)) if loops else None
        )
        return Evidence(self._max_hops, self._paths.count, failures, True, of_loops)

    def sample(self, rng: np.random.Generator, count: int) -> Iterator[set[int]]:
        """For up to `count` random collisions, the edges that only one of the two routes has."""
        chosen = rng.choice(np.r_[self._shared, self._mistaken_keys], count, replace=False)
        sieve = np.zeros(2**16, bool)
        sieve[chosen.astype(np.uint16)] = True
        near = np.flatnonzero(sieve[self._keys.astype(np.uint16)])
        near = near[np.isin(self._keys[near], chosen)]
        colliding: dict[int, list[int]] = {}
        for path, key in zip(near.tolist(), self._keys[near].tolist(), strict=True):
            colliding.setdefault(key, []).append(path)
        for key, paths in colliding.items():
            if len(paths) > 1:
                other = self._paths.edges_of(paths[-1])
            else:
                assert self._loops
                place = (self._mistaken_keys == np.uint64(key)).argmax()
                other = set(self._loops.edges_of(int(self._mistaken[place])))
            yield self._paths.edges_of(paths[0]) ^ other

    def keys_through(self, edges: list[int]) -> list[tuple[Keys, Keys]]:
        """For each edge, those of the paths and of the held loops that use it and no later one."""
        marks = np.zeros(self._edges, np.uint16)
        marks[edges] = np.arange(1, len(edges) + 1)
        of_path = self._paths.fold(np.maximum, marks, np.empty(self._paths.count, np.uint16))
        of_loop = marks[:0]
        if self._loops and len(self._loop_keys):
            of_loop = np.concatenate(list(self._loops.fold(np.maximum, marks)))
        paths = _by_mark(self._keys, of_path, len(edges))
        return list(zip(paths, _by_mark(self._loop_keys, of_loop, len(edges)), strict=True))

    def hits(self, keys: Keys, paths: int) -> NDArray[np.int64]:
        """How many keys of each row would collide. The first `paths` in a row are paths' keys."""
        rows = self._path_set.find(keys.ravel()) // keys.shape[1]
        if len(self._loop_keys):
            rows = np.r_[rows, self._loop_set.find(keys[:, :paths].ravel()) // paths]
        return np.bincount(rows, minlength=len(keys))


def _by_mark(keys: Keys, marks: NDArray[np.uint16], count: int) -> list[Keys]:
    """The keys marked 1, those marked 2, and so on up to `count`."""
    touched = np.flatnonzero(marks > 0)
    order = np.argsort(marks[touched], kind="stable")
    ends = np.cumsum(np.bincount(marks[touched], minlength=count + 1))
    return np.split(keys[touched[order]], ends)[1:-1]
