"""A set of 64-bit keys, made for asking about millions that are nearly all absent."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Keys = NDArray[np.uint64]

_BLOCK_KEYS = 2**16  # keeps temporary arrays in the cache
_FEW_KEYS = 2**12  # so few are searched as quickly as they are sieved
_SIEVE_AFTER = (
    1 / 100
)  # making the sieve costs about as much as searching for this share of the keys
# Four bits of a word, for each value of a key's lowest twelve. They change the time only.
_MASKS = np.bitwise_or.reduce(
    np.uint32(1) << np.random.default_rng(0).integers(32, size=(4, 2**12), dtype=np.uint32)
)


class KeySet:
    """A blocked Bloom filter turns most strangers away, and the rest are searched for."""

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
