"""Makes a trial network of each scheme, and sends random paths through firmware and recovery."""

from dataclasses import dataclass, replace
from math import log2, perm
from statistics import median
from time import perf_counter
from typing import Literal

import numpy as np

from node_firmware import wire
from rsu_decoder.codebook.paths import is_enumerable
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.network.create import new_network
from rsu_decoder.network.network import Network
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.settings import Settings
from rsu_decoder.schemes import SCHEMES
from rsu_decoder.schemes.scheme import Packet, Scheme
from testbed.embedding import Embedder

_TIMED_PACKETS = 100
_FAIR_PRICE_BYTES = 4  # for a hidden route: about 5% of a frame


@dataclass(frozen=True)
class Option:
    """One scheme at the size that `ncee init` would try first. What does not fit has Nones."""

    scheme: str
    field_bytes: list[int] | None = None
    max_payload: int = 0
    error_rate: float | None = None
    error_basis: Literal["proved", "sampled", "forecast"] | None = None
    sampled_paths: int | None = None
    decode_us: float | None = None


def bound_bits(nodes: int, hops: int) -> float:
    """No field can be smaller and still tell apart all paths of one source and this length."""
    return log2(perm(nodes - 2, hops - 1))


def compare(nodes: int, hops: int, seal: str, progress: Progress = silent) -> list[Option]:
    common = Settings(nodes, hops, seal=seal)
    return [_option(common, kind, progress) for kind in SCHEMES.values()]


def recommend(options: list[Option]) -> tuple[str, str]:
    """A scheme, and why."""
    by_scheme = {option.scheme: option for option in options}
    ncee, plain = by_scheme["ncee"], by_scheme["list"]
    if not ncee.max_payload:
        return "list", "It never errs, and at this size ncee leaves no room for a payload."
    if plain.field_bytes == [0]:
        return "list", "With one hop there is no route to tell, and the list adds nothing."
    price = plain.max_payload - ncee.max_payload
    cost = f"{price} more byte{'s' * (price != 1)}"
    if ncee.error_basis == "proved" and price <= _FAIR_PRICE_BYTES:
        return "ncee", (
            f"It never errs, and for {cost} than the list it hides the route from a casual "
            "reader. If that does not matter, take the list."
        )
    return "list", (
        "It is the smallest and never errs. Take ncee if hiding the route from a casual reader "
        f"is worth {cost}."
    )


def _option(common: Settings, kind: type[Scheme], progress: Progress) -> Option:
    nodes, hops = common.nodes, common.max_hops
    try:
        scheme = kind.sized(nodes, hops)
        settings = replace(common, scheme=scheme.first_try(nodes, hops))
    except InputError:
        return Option(kind.name)
    config = NodeConfig.shared(settings)
    if config.max_payload < 1:
        return Option(kind.name, config.field_sizes)
    # A certificate is quick, and may take a size more. Sampling as long as init does is not.
    if is_enumerable(nodes, hops):
        settings = replace(common, scheme=scheme)
    network = new_network(settings, 0, progress)
    config, errors = network.shared_config, network.settings.scheme.errors(network.context)
    known = errors.rate, errors.basis, errors.sampled_paths
    decode_us = round(_decode_seconds(network) * 1e6, 1)
    return Option(kind.name, config.field_sizes, config.max_payload, *known, decode_us)


def _decode_seconds(network: Network) -> float:
    """The median, for the longest paths and without the last relay."""
    shared, rng = network.shared_config, np.random.default_rng(0)
    hops, embedder, find = shared.max_hops, Embedder(network), network.path_finder()
    times = []
    for _ in range(_TIMED_PACKETS):
        path = (*(rng.permutation(shared.nodes - 1)[:hops] + 1).tolist(), wire.RSU)
        header = bytearray(rng.bytes(wire.HEADER_BYTES))
        header[wire.SOURCE_AT], header[wire.HOPS_AT] = path[0], hops
        field = embedder.field(path, bytes(header))
        packet = Packet(bytes(header) + field, path[0], 0, hops, b"", field)
        start = perf_counter()
        recovery = find(packet, None)
        times.append(perf_counter() - start)
        assert recovery.status != "inconsistent", "firmware and recovery disagree"
    return median(times)
