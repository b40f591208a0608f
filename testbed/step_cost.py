"""What the firmware's work on one packet costs a node, for those who cannot run the delay bench.

The figures are 32-bit WebAssembly instructions, from `ncee bench delay --target wasm32`, and a test
holds them to it. `delay_model.SPEED` turns them into microseconds.
"""

from operator import add
from typing import NamedTuple

from node_firmware import wire
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.settings import Settings

_PLAIN_SOURCE, _PLAIN_RELAY = 22_900, 20_100
_WAIT = 2_430
# By `seal_hash`, for a short payload.
_SOURCE_TAG = {"hmac": 66_500, "sha256": 19_100}
_PATH_TAG = {"hmac": 68_300, "sha256": 31_000}
_WITHOUT_SHORTCUT = 6_000  # the firmware has a quicker way for one hash at the default seal level
_SHA256_BLOCK = 11_500  # each one after the first
_KEY_BYTES = 16


class StepCost(NamedTuple):
    steps: list[int]
    """Up to the transmit call, for each hop: from `node.send`, and then from taking a frame."""
    wait: int
    """Until an idle relay notices a frame, on average."""
    source_tag: int
    """The part of the first step that makes the source's tag."""
    provenance: list[int]
    """The part of each step that embeds the edge and folds the path tag."""


def step_cost(settings: Settings, payload_bytes: int) -> StepCost:
    config, seal_hash = NodeConfig.shared(settings), settings.seal_hash
    packet_bytes = wire.payload_at(config.seal) + payload_bytes
    # HMAC's key fills a block of its own, which the tags' figures include.
    key_bytes = _KEY_BYTES * (seal_hash != "hmac")
    source_tag = path_tag = 0
    if config.seal:
        hashed_bytes = key_bytes + wire.HEADER_BYTES + payload_bytes
        source_tag = _SOURCE_TAG[seal_hash] + _further_blocks(hashed_bytes)
    if config.seal == 2:
        source_tag += _WITHOUT_SHORTCUT * (seal_hash != "hmac")
        path_tag = _PATH_TAG[seal_hash] + _further_blocks(key_bytes + 2 + packet_bytes)
    embedding = settings.scheme.hop_instructions(config.nodes, config.max_hops)
    provenance = [round(instructions) + path_tag for instructions in embedding]
    if settings.scheme.is_own_seal:  # it hashes the whole packet
        for hop, field_bytes in enumerate(config.field_sizes):
            provenance[hop] += _further_blocks(_KEY_BYTES + 1 + packet_bytes + field_bytes)
    plain = [_PLAIN_SOURCE + source_tag, *[_PLAIN_RELAY] * (config.max_hops - 1)]
    return StepCost(list(map(add, plain, provenance)), _WAIT, source_tag, provenance)


def _further_blocks(hashed_bytes: int) -> int:
    """SHA-256 adds at least 9 bytes to its message, and works on 64 at a time."""
    return _SHA256_BLOCK * ((hashed_bytes + 8) // 64)
