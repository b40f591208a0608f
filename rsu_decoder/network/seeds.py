"""A network's tag, and the secrets that `--seed` stands for.

The same flags and seed must give either the very network that an earlier release made, or one with
a different tag. Otherwise radios flashed from the old folder would be read against other signatures
or seals. A tag has only 16 bits, so fresh secrets are drawn until no earlier tag can come out.
"""

import hashlib
from collections.abc import Iterator
from itertools import count

from rsu_decoder.codebook_design.choose import MAX_SYMBOLS
from rsu_decoder.network.secrets import Secrets
from rsu_decoder.network.settings import Settings

_DESIGN = 2  # raise it, and avoid the earlier one's tags too, when a seed's codebook changes
_ONE_HASH_BIT = 0x8000


def network_tag(secrets: Secrets, has_one_hash_seals: bool, *scheme: object) -> int:
    """`scheme` is its name and its parameters. The two ways of sealing never share a tag."""
    tag = int.from_bytes(secrets.derive("tag", *scheme)[:2], "big")
    return tag ^ _ONE_HASH_BIT if has_one_hash_seals else tag


def seeded_secrets(settings: Settings, seed: int) -> Secrets:
    scheme = settings.scheme
    symbols = scheme.parameters[0] if scheme.has_codebook else 0
    # Networks of different shapes must not share a tag just because they share a seed.
    shape = (seed, settings.nodes, settings.max_hops, scheme.name, symbols)
    update = hashlib.sha256(repr(("update", *shape)).encode()).digest()
    secrets = _secrets(shape)
    if not scheme.has_codebook:
        return secrets.with_update_secret(update)
    taken: set[int] = set()
    for is_one_hash in (False, True)[: 1 + settings.has_one_hash_seals]:
        taken |= _possible_tags(secrets, False, scheme.name)
        secrets = next(
            new
            for new in _draws(shape)
            if taken.isdisjoint(_possible_tags(new, is_one_hash, scheme.name))
        )
    return secrets.with_update_secret(update)


def _draws(shape: tuple[object, ...]) -> Iterator[Secrets]:
    return (_secrets((*shape, _DESIGN, draw)) for draw in count())


def _secrets(shape: tuple[object, ...]) -> Secrets:
    return Secrets(hashlib.sha256(repr(shape).encode()).digest())


def _possible_tags(secrets: Secrets, is_one_hash: bool, scheme: str) -> set[int]:
    """At every size, as the size is not chosen yet."""
    return {network_tag(secrets, is_one_hash, scheme, size) for size in range(1, MAX_SYMBOLS + 1)}
