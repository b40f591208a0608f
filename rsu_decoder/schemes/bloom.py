"""The Bloom filter: each edge sets bits that depend on a secret and on the packet."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from node_firmware import wire
from rsu_decoder.codebook_design.choose import TARGET_ERROR
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count, one_in
from rsu_decoder.inputs.schema import one_of, setting, whole
from rsu_decoder.schemes.bloom_search import BloomSearch
from rsu_decoder.schemes.bloom_size import (
    MAX_BITS,
    MAX_HASHES,
    bloom_ambiguity,
    choose_bloom,
    is_enough,
)
from rsu_decoder.schemes.scheme import Context, Errors, PathFinder, Scheme

VARIANTS = ("paper", "one-digest")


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
