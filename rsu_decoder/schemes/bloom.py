"""The Bloom filter: each edge sets bits that depend on a secret and on the packet.

Recovery walks out from the source along edges whose bits are all set. A path explains a filter when
its edges set exactly the filter's bits. The usual test asks only that they are among them; but then
something else set the rest, so that path was not this packet's.

A filter is sized by formula, for the error rate that NCEE's codebooks are held to.
"""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import comb, log, sqrt
from types import SimpleNamespace
from typing import Any

import numpy as np

from node_firmware import wire
from node_firmware.schemes import bloom
from rsu_decoder.codebook_design.choose import TARGET_ERROR
from rsu_decoder.codebook_design.forecast import rivals
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count, one_in
from rsu_decoder.inputs.schema import one_of, setting, whole
from rsu_decoder.recovery.result import MAX_CANDIDATES, NodePath, Recovery, conclude
from rsu_decoder.schemes.scheme import Context, Errors, PathFinder, Scheme

VARIANTS = ("paper", "one-digest")

WORK_BUDGET = 300_000  # bit positions worked out plus steps walked: about a fifth of a second
_CACHED_HASH_INPUTS = 2**16  # under 20 MB

MAX_BITS = 640
MAX_HASHES = 16  # one digest has sixteen positions
_UNLUCKY = 3.7  # standard deviations of the number of bits set: one packet in 10,000


@dataclass(frozen=True)
class Bloom(Scheme):
    name = "bloom"
    kind = 1
    has_section = uses_sha256 = True

    bits: int = setting(whole(1, MAX_BITS), 48, help="the filter's size (default: the smallest)")
    hashes: int = setting(whole(1, MAX_HASHES), 4, help="bits set per hop (default: chosen)")
    variant: str = setting(one_of(*VARIANTS), "one-digest", help="paper or one-digest (default)")

    @classmethod
    def sized(cls, nodes: int, hops: int, **chosen: Any) -> Scheme:
        size = choose_bloom(nodes, hops, chosen.get("bits"), chosen.get("hashes"))
        if size is None:
            fix = "leave --hashes out, give --bits," if "hashes" in chosen else "use fewer hops"
            raise InputError(
                f"no room for a payload: {nodes} nodes and {hops} hops need a filter of over "
                f"{MAX_BITS // 8} bytes; {fix} or use the list scheme"
            )
        return cls(*size, chosen.get("variant", cls.variant))

    @classmethod
    def rivals(cls, nodes: int, hops: int, field_bytes: int) -> Sequence[Scheme]:
        return [cls(8 * field_bytes, k, variant) for variant in VARIANTS for k in range(1, 9)]

    @property
    def parameters(self) -> tuple[int, ...]:
        return self.bits, VARIANTS.index(self.variant), self.hashes

    def toml(self) -> str:
        return (
            f"\n[bloom]\nbits = {self.bits}\nhashes = {self.hashes}\n"
            f'variant = "{self.variant}"  # "paper" or "one-digest"'
        )

    def embed_instructions(self, nodes: int, hops: int) -> int:
        if self.hashes == 1:
            return 19_250
        is_paper = self.variant == "paper"
        return 4_800 + 17_680 * self.hashes if is_paper else 22_000 + 2_000 * self.hashes

    def describe(self, context: Context) -> str:
        return f"{count(self.bits, 'bit')}, {count(self.hashes, 'hash')}, {self.variant}"

    def errors(self, context: Context) -> Errors:
        shape = (context.nodes, context.longest, self.bits, self.hashes)
        rate, words = bloom_ambiguity(*shape), "the filter may be too full to search"
        if is_enough(*shape):
            words = f"at most {one_in(max(rate, 1e-9))} of the longest paths is ambiguous"
        elif rate > TARGET_ERROR:
            words = f"up to {one_in(min(1, rate))} of the longest paths ambiguous, and {words}"
        return Errors(f"a forecast: {words}", rate, "forecast")

    def finder(self, context: Context, algorithm: str, list_size: int) -> PathFinder:
        search = BloomSearch(self.parameters, context.max_hops, context.keys)
        return lambda packet, last_relay: search.recover(
            packet.raw[: wire.HEADER_BYTES], packet.field, last_relay
        )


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


def choose_bloom(
    nodes: int, hops: int, bits: int | None = None, hashes: int | None = None
) -> tuple[int, int] | None:
    """Bits and hashes, keeping those given: the fewest bytes that do, and then the fewest hashes.

    With `bits` that are too few, the hashes that err least. None if no size does.
    """

    def fewest_hashes(size: int) -> int | None:
        counts = [hashes] if hashes else _sensible_hashes(hops, size)
        return next((count for count in counts if is_enough(nodes, hops, size, count)), None)

    if bits is None:
        sizes = range(8, MAX_BITS + 1, 8)
        index = bisect_left(sizes, True, key=lambda size: fewest_hashes(size) is not None)
        if index == len(sizes):
            return None
        bits = sizes[index]
    size = bits
    errors = ((bloom_ambiguity(nodes, hops, size, k), k) for k in _sensible_hashes(hops, size))
    return bits, hashes or fewest_hashes(bits) or min(errors)[1]


def is_enough(nodes: int, hops: int, bits: int, hashes: int) -> bool:
    return (
        _search_work(nodes, hops, bits, hashes) <= WORK_BUDGET / 2
        and bloom_ambiguity(nodes, hops, bits, hashes) <= TARGET_ERROR
    )


def bloom_ambiguity(nodes: int, hops: int, bits: int, hashes: int) -> float:
    """The expected number of other paths that set exactly the bits that a given path sets."""
    filled = np.arange(min(bits, hops * hashes) + 1)
    one_hash = np.diag(filled / bits) + np.diag(1 - filled[:-1] / bits, 1)
    one_edge = np.linalg.matrix_power(one_hash, hashes)
    after = [np.eye(len(filled))]  # after[k][a, b]: the chance that k edges take a bits set to b
    for _ in range(hops):
        after.append(after[-1] @ one_edge)
    log_factorial = np.cumsum(np.log(np.arange(bits + 1).clip(1)))
    before, now = filled[:, None], filled[None]
    same_choice = np.exp(
        log_factorial[(now - before).clip(0)]
        + log_factorial[bits - np.maximum(now, before)]
        - log_factorial[bits - before]
    )
    return sum(
        count * float(after[hops - k][0] @ (after[k] ** 2 * same_choice).sum(axis=1))
        for k, count in enumerate(rivals(nodes, hops))
        if k
    )


def _sensible_hashes(hops: int, bits: int) -> range:
    """Up to a little over the count that sets half of the bits."""
    return range(1, min(MAX_HASHES, int(1.3 * log(2) * bits / hops) + 1) + 1)


def _search_work(nodes: int, hops: int, bits: int, hashes: int) -> float:
    """What recovery spends on an unusually full filter."""
    throws = hops * hashes
    empty = bits * (1 - 1 / bits) ** throws
    variance = 2 * comb(bits, 2) * abs(1 - 2 / bits) ** throws + empty - empty**2
    fill = min(bits - empty + _UNLUCKY * sqrt(max(0, variance)), throws, bits) / bits
    prefixes = strays = 0.0
    for hop in range(1, hops):
        strays = (strays + 1) * (nodes - 1 - hop) * fill**hashes
        prefixes += strays + 1
    return min(prefixes + 1, nodes) * nodes * (hashes + 4) + 2 * prefixes * (
        1 + nodes * fill**hashes
    )
