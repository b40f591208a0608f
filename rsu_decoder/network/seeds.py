"""The secrets that `--seed` stands for.

The same flags and seed must give release 1's very network, or one with another tag: radios flashed
from the old folder would otherwise be read against other signatures. Codebooks are chosen in
another way than in release 1, so their networks take the second course, and the others the first.
"""

import hashlib
from itertools import count

from rsu_decoder.codebook_design.choose import MAX_SYMBOLS
from rsu_decoder.network.secrets import Secrets
from rsu_decoder.network.settings import Settings

_DESIGN = 2  # raise it, and avoid the earlier one's tags too, when a seed's codebook changes


def seeded_secrets(settings: Settings, seed: int) -> Secrets:
    scheme = settings.scheme
    symbols = scheme.parameters[0] if scheme.has_codebook else 0
    # Networks of different shapes must not share a tag just because they share a seed.
    shape = (seed, settings.nodes, settings.max_hops, scheme.name, symbols)
    if not scheme.has_codebook:
        return _secrets(shape)
    # A tag has only 16 bits, so other secrets are not enough. One draw in three is clear.
    taken = _possible_tags(_secrets(shape), scheme.name)
    draws = (_secrets((*shape, _DESIGN, draw)) for draw in count())
    return next(new for new in draws if taken.isdisjoint(_possible_tags(new, scheme.name)))


def _secrets(shape: tuple[object, ...]) -> Secrets:
    return Secrets(hashlib.sha256(repr(shape).encode()).digest())


def _possible_tags(secrets: Secrets, scheme: str) -> set[bytes]:
    """`Network.tag` at every size, as the size is not chosen yet."""
    return {secrets.derive("tag", scheme, symbols)[:2] for symbols in range(1, MAX_SYMBOLS + 1)}
