"""Makes a trial network of each scheme, and sends random paths through firmware and recovery."""

from dataclasses import dataclass, replace
from math import inf, log2, perm
from statistics import fmean, median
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
from rsu_decoder.schemes import SCHEMES, delay_model
from rsu_decoder.schemes.scheme import Packet, Scheme
from testbed.embedding import Embedder

_TIMED_PACKETS = 100
NEEDS = ("known", "hidden", "proved")
"""What a user wants of a path."""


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
    added_us: float | None = None
    """Modelled: what it adds to each hop over plain forwarding."""
    source_us: float | None = None
    """Modelled: what the source's seal takes, once for each packet."""
    hides_path: bool = False
    proves_path: bool = False


def bound_bits(nodes: int, hops: int) -> float:
    """No field can be smaller and still tell apart all paths of one source and this length."""
    return log2(perm(nodes - 2, hops - 1))


def compare(
    nodes: int, hops: int, seal: str, speed: float = delay_model.SPEED, progress: Progress = silent
) -> list[Option]:
    common = Settings(nodes, hops, seal=seal)
    return [_option(common, kind, speed, progress) for kind in SCHEMES.values()]


def recommend(options: list[Option], need: str) -> tuple[str, str]:
    """The quickest scheme that never errs and meets the need, and why."""
    sure = [one for one in options if one.max_payload and one.error_basis == "proved"]
    sure.sort(key=lambda option: option.added_us or inf)
    if all(len(option.field_bytes or ()) == 1 for option in sure):
        return sure[0].scheme, "With one hop there is no route to tell, and it adds the least."
    meeting = {
        "known": sure,
        "hidden": [option for option in sure if option.hides_path],
        "proved": [option for option in sure if option.proves_path],
    }[need]
    best = (meeting or sure)[0]
    does = {"known": "", "hidden": " and hide the path", "proved": " and prove the path"}[need]
    reason = f"Of those that never err{does * bool(meeting)}, it adds the least delay to a hop."
    for other in meeting[1:]:
        if other.proves_path > best.proves_path and _journey_us(other) < _journey_us(best):
            reason += f" With the source's seal counted, {other.scheme} is quicker, and proves it."
    return best.scheme, reason


def _journey_us(option: Option) -> float:
    return (option.added_us or inf) * len(option.field_bytes or ()) + (option.source_us or 0)


def _option(common: Settings, kind: type[Scheme], speed: float, progress: Progress) -> Option:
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
    return Option(
        kind.name,
        config.field_sizes,
        config.max_payload,
        *known,
        decode_us=round(_decode_seconds(network) * 1e6, 1),
        added_us=_added_us(network, speed),
        source_us=round(delay_model.SOURCE_TAG_INSTRUCTIONS / speed * bool(config.seal), 1),
        hides_path=kind.hides_path,
        proves_path=network.settings.seal == "path",
    )


def _added_us(network: Network, speed: float) -> float | None:
    config = network.shared_config
    instructions = network.settings.scheme.embed_instructions(config.nodes, config.max_hops)
    if instructions is None:
        return None
    instructions += delay_model.PATH_TAG_INSTRUCTIONS * (config.seal == 2)
    added_bytes = fmean(config.field_sizes) + wire.TAG_BYTES * config.seal
    return delay_model.added_us(instructions, added_bytes, speed)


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
