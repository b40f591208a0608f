"""Weighs the schemes for one size of network: the work of `ncee plan`, and `init`'s advice.

Delay is counted over a packet's whole journey, since a scheme that is cheap at a relay may pay for
that at the source, on the air or on the RSU's serial line.
"""

from contextlib import suppress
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
from rsu_decoder.network.radio_setup import FAST_RSU_BAUD
from rsu_decoder.network.settings import MAX_NODES, Settings
from rsu_decoder.schemes import SCHEMES, delay_model
from rsu_decoder.schemes.chain import Chain
from rsu_decoder.schemes.scheme import Packet, Scheme
from testbed.embedding import Embedder
from testbed.step_cost import step_cost

_TIMED_PACKETS = 100
_PAYLOAD_BYTES = 8  # as in the delay bench
_SERIAL_BYTE_US = 10e6 / FAST_RSU_BAUD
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
    journey_us: float | None = None
    """Modelled: all that it adds on the longest path, from `node.send` to the host."""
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
    """Of the schemes that never err and meet the need, the quickest from end to end, and why.

    One that beat it on every count would meet the need too and be quicker, so there is none.
    """
    sure = [one for one in options if one.max_payload and one.error_basis == "proved"]
    sure.sort(key=lambda option: option.journey_us or inf)
    if all(len(option.field_bytes or ()) == 1 for option in sure):
        return sure[0].scheme, "With one hop there is no route to tell, and it adds the least."
    meeting = {
        "known": sure,
        "hidden": [option for option in sure if option.hides_path],
        "proved": [option for option in sure if option.proves_path],
    }[need]
    does = {"known": "", "hidden": " and hide the path", "proved": " and prove the path"}[need]
    reason = f"Of those that never err{does * bool(meeting)}, it is the quickest from end to end."
    return (meeting or sure)[0].scheme, reason


def journey_us(settings: Settings, speed: float = delay_model.SPEED) -> float:
    """What provenance and seals add to a packet on the longest path."""
    config, cost = NodeConfig.shared(settings), step_cost(settings, _PAYLOAD_BYTES)
    added_bytes = [size + wire.TAG_BYTES * config.seal for size in config.field_sizes]
    on_the_way = delay_model.added_us(
        cost.source_tag + sum(cost.provenance), sum(added_bytes), speed
    )
    return round(on_the_way + _SERIAL_BYTE_US * added_bytes[-1], 1)


def why_chain_is_better(network: Network) -> str | None:
    """None if it is not, by the rule of `recommend`."""
    settings = network.settings
    chain = replace(settings, scheme=Chain())
    if settings.scheme.is_own_seal or NodeConfig.shared(chain).max_payload < 1:
        return None
    if (saved_us := journey_us(settings) - journey_us(chain)) > 0:
        return f"proves each path, and is {saved_us:,.0f} µs quicker on the longest (modelled)"
    if settings.scheme.errors(network.context).basis != "proved":
        return "proves each path, where this network may now and then fail to tell one"
    return None


def most_nodes_for_field(settings: Settings) -> int:
    """Up to twice its own, how many nodes `ncee init` would make the same field for."""
    nodes, hops, scheme = settings.nodes, settings.max_hops, settings.scheme
    with suppress(InputError):
        while nodes < min(2 * settings.nodes, MAX_NODES):
            if scheme.sized(nodes + 1, hops).first_try(nodes + 1, hops) != scheme:
                break
            nodes += 1
    return nodes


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
    cost = step_cost(network.settings, _PAYLOAD_BYTES)
    added_bytes = fmean(config.field_sizes) + wire.TAG_BYTES * config.seal
    return Option(
        kind.name,
        config.field_sizes,
        config.max_payload,
        *known,
        decode_us=round(_decode_seconds(network) * 1e6, 1),
        added_us=delay_model.added_us(fmean(cost.provenance), added_bytes, speed),
        source_us=round(cost.source_tag / speed, 1),
        journey_us=journey_us(network.settings, speed),
        hides_path=kind.hides_path,
        proves_path=network.settings.seal == "path",
    )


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
