"""Recovery for the Bloom scheme: walk out from the source along edges whose bits are all set.

A path explains a filter when its edges set exactly the filter's bits. The usual test asks only that
they are among them; but then something else set the rest, so that path was not this packet's.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

from node_firmware import wire
from node_firmware.schemes import bloom
from rsu_decoder.recovery.result import MAX_CANDIDATES, NodePath, Recovery, conclude

WORK_BUDGET = 300_000  # bit positions worked out plus steps walked: about a fifth of a second
_CACHED_HASH_INPUTS = 2**16  # under 20 MB


class _OutOfWorkError(Exception):
    pass


class BloomSearch:
    def __init__(
        self, parameters: tuple[int, ...], max_hops: int, keys: Sequence[bytes], cover: bool = True
    ) -> None:
        """`keys` has each node's key. Without `cover`, a path may leave set bits unexplained."""
        senders: Any = [SimpleNamespace(parameters=parameters, max_hops=1, key=key) for key in keys]
        self.nodes, self.hashes, self.cover = len(keys), parameters[2], cover
        self._max_hops = max_hops
        self._field_bytes = bloom.field_bytes(senders[0], 1)
        self._embed: Any = bloom.steps(senders[0])[0]
        self._edge = lru_cache(_CACHED_HASH_INPUTS // self.hashes)(
            lambda tail, head: bloom.edge(senders[tail], head)
        )

    def edge_bits(self, header: bytes, tail: int, head: int) -> int:
        """What the firmware of `tail` sets in this packet's filter when it sends to `head`."""
        packet = bytearray(header.ljust(wire.HEADER_BYTES + self._field_bytes, b"\0"))
        self._embed(packet, self._edge(tail, head))
        return int.from_bytes(packet[wire.HEADER_BYTES :], "little")

    def recover(self, header: bytes, field: bytes, last_relay: int | None = None) -> Recovery:
        source, hops = header[wire.SOURCE_AT], header[wire.HOPS_AT]
        if not (0 < source < self.nodes and 0 < hops <= self._max_hops):
            return Recovery("inconsistent")
        walk = _Walk(self, header, int.from_bytes(field, "little"), last_relay)
        found: list[NodePath] = []
        try:
            for path in walk.paths((source,), hops, 0):
                found.append(path)
                if len(found) == MAX_CANDIDATES:
                    break
        except _OutOfWorkError:
            if not found:
                return Recovery("undecided", detail="the filter is too full to search to the end")
            return conclude(found, exhaustive=False)
        return conclude(found, exhaustive=True)


class _Walk:
    """One packet's search. Each edge is hashed once at most, and only if the walk comes to it."""

    def __init__(
        self, search: BloomSearch, header: bytes, field: int, last_relay: int | None
    ) -> None:
        self._search, self._header, self._field = search, header, field
        self._last_relay = last_relay
        self._work = WORK_BUDGET
        self._fitting: dict[tuple[int, bool], list[tuple[int, int]]] = {}

    def paths(self, start: NodePath, hops_left: int, covered: int) -> Iterator[NodePath]:
        search = self._search
        if search.cover and (self._field ^ covered).bit_count() > hops_left * search.hashes:
            return
        if not hops_left:
            yield start
            return
        if self._last_relay is not None and (start[-1] == self._last_relay) != (hops_left == 1):
            return
        edges = self._edges_from(start[-1], hops_left == 1)
        self._spend(2 * len(edges))
        for head, bits in edges:
            if head not in start:
                yield from self.paths((*start, head), hops_left - 1, covered | bits)

    def _edges_from(self, tail: int, is_last: bool) -> list[tuple[int, int]]:
        """The head and the bits of each edge that is in the filter."""
        edges = self._fitting.get((tail, is_last))
        if edges is None:
            search = self._search
            heads = [wire.RSU] if is_last else [n for n in range(1, search.nodes) if n != tail]
            self._spend(len(heads) * (search.hashes + 4))
            tested = ((head, search.edge_bits(self._header, tail, head)) for head in heads)
            edges = [(head, bits) for head, bits in tested if not bits & ~self._field]
            self._fitting[tail, is_last] = edges
        return edges

    def _spend(self, work: int) -> None:
        self._work -= work
        if self._work < 0:
            raise _OutOfWorkError
