"""The hash chain: one field that hides the path, and proves it and the payload."""

from dataclasses import dataclass
from typing import ClassVar

from rsu_decoder.schemes.chain_search import ChainSearch
from rsu_decoder.schemes.scheme import Context, Errors, Scheme


@dataclass(frozen=True)
class Chain(Scheme):
    name = "chain"
    kind = 4
    uses_sha256 = is_own_seal = signs_any_edge = True
    variant: ClassVar[str] = "sha256"

    def embed_instructions(self, nodes: int, hops: int) -> int:
        return 18_200

    def describe(self, context: Context) -> str:
        return "one hash a hop, which also seals the payload and the path"

    def errors(self, context: Context) -> Errors:
        return Errors("none: each path is proved by its tag")

    def finder(self, context: Context, algorithm: str, list_size: int) -> ChainSearch:
        return ChainSearch(context)
