"""The complete search for small networks and short paths, in plain Python.

It walks a few hops out from the source and looks the rest of the sum up in a table of the ways to
the RSU. A sum is one integer with a byte for each symbol, so taking a signature off is one
subtraction, and a symbol that went below zero shows in its byte's top bit.
"""

from collections.abc import Iterator
from functools import cache
from itertools import islice
from math import perm

import numpy as np

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.recovery.result import MAX_CANDIDATES, NodePath

_MAX_ENDINGS = 35_000  # about 10 MB for the longest table
_QUICK_PREFIXES = 3_000  # past this, NumPy's cost per call is repaid

_Endings = dict[int, list[NodePath]]


@cache
def _table_hops(nodes: int, hops: int) -> int:
    """How many of the last hops to look up."""
    looked_up = min(1, hops - 1)
    while looked_up < hops - 1 and perm(nodes - 1, looked_up + 1) <= _MAX_ENDINGS:
        looked_up += 1
    return looked_up


@cache
def is_quick(nodes: int, hops: int) -> bool:
    """Whether this search beats a beam."""
    return perm(nodes - 2, hops - _table_hops(nodes, hops)) <= _QUICK_PREFIXES


class MeetInTheMiddle:
    """Its tables are built as packets first need them."""

    def __init__(self, codebook: Codebook) -> None:
        self._codebook = codebook
        self._top_bits = int.from_bytes(b"\x80" * codebook.symbols, "little")
        self._edges_from = cache(self._pack_edges)
        self._endings = cache(self._list_endings)

    def paths(self, source: int, hops: int, field: bytes, last_relay: int | None) -> list[NodePath]:
        """Every path that explains `field`, up to MAX_CANDIDATES of them."""
        looked_up = _table_hops(self._codebook.nodes, hops)
        found = self._walk((source,), int.from_bytes(field, "little"), hops - looked_up, looked_up)
        if last_relay is not None:
            found = (path for path in found if path[-2] == last_relay)
        return list(islice(found, MAX_CANDIDATES))

    def _walk(self, path: NodePath, residue: int, steps: int, looked_up: int) -> Iterator[NodePath]:
        top_bits = self._top_bits
        for head, signature in self._edges_from(path[-1]):
            rest = residue - signature
            if rest & top_bits or head in path:
                continue
            if steps == 1:
                for ending in self._endings(head, looked_up).get(rest, ()):
                    if set(path).isdisjoint(ending):
                        yield path + ending
            elif head:
                yield from self._walk((*path, head), rest, steps - 1, looked_up)

    def _pack_edges(self, tail: int) -> list[tuple[int, int]]:
        rows = self._codebook.rows[tail]
        heads = np.flatnonzero(rows >= 0)
        signatures = self._codebook.signatures[rows[heads]].astype(np.uint8)
        packed = [int.from_bytes(signature.tobytes(), "little") for signature in signatures]
        return list(zip(heads.tolist(), packed, strict=True))

    def _list_endings(self, start: int, hops: int) -> _Endings:
        """The paths of `hops` hops from `start` to the RSU, by their sums."""
        if not (start and hops):
            return {} if start or hops else {0: [(0,)]}
        endings: _Endings = {}
        for head, signature in self._edges_from(start):
            for total, paths in self._endings(head, hops - 1).items():
                for path in paths:
                    if start not in path:
                        endings.setdefault(total + signature, []).append((start, *path))
        return endings
