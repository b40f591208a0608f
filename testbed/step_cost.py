"""What the firmware's work on one packet costs a node, for those who cannot run the delay bench.

The figures are 32-bit WebAssembly instructions, from `ncee bench delay --target wasm32`, and a test
holds them to it. `delay_model.SPEED` turns them into microseconds.
"""

from statistics import fmean
from typing import NamedTuple

from node_firmware import wire
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.settings import Settings

_PLAIN_SOURCE, _PLAIN_RELAY = 25_300, 21_300
_WAIT = 2_350
# By `seal_hash`, for a short payload.
_SOURCE_TAG = {"hmac": 63_400, "sha256": 21_000}
_PATH_TAG = {"hmac": 67_300, "sha256": 22_000}
_SHA256_BLOCK = 11_500  # each one after the first
_KEY_BYTES = 16


class StepCost(NamedTuple):
    source: int
    """From `node.send` to the transmit call."""
    relay: int
    """From taking a frame to the transmit call: the mean over the hops of the longest paths."""
    wait: int
    """Until an idle relay notices a frame, on average."""
    source_tag: int
    """The part of `source` that makes the source's tag."""
    provenance: int
    """The part of `source` and of `relay` that embeds the edge and folds the path tag."""


def step_cost(settings: Settings, payload_bytes: int) -> StepCost:
    config, seal_hash = NodeConfig.shared(settings), settings.seal_hash
    packet_bytes = wire.payload_at(config.seal) + payload_bytes
    # HMAC's key fills a block of its own, which the tags' figures include.
    key_bytes = _KEY_BYTES * (seal_hash != "hmac")
    provenance = settings.scheme.embed_instructions(config.nodes, config.max_hops) or 0
    if settings.scheme.is_own_seal:
        hashed = (_KEY_BYTES + 1 + packet_bytes + size for size in config.field_sizes)
        provenance += round(fmean(map(_further_blocks, hashed)))
    if config.seal == 2:
        provenance += _PATH_TAG[seal_hash] + _further_blocks(key_bytes + 2 + packet_bytes)
    source_tag = 0
    if config.seal:
        hashed_bytes = key_bytes + 1 + wire.HOPS_AT + payload_bytes
        source_tag = _SOURCE_TAG[seal_hash] + _further_blocks(hashed_bytes)
    source, relay = _PLAIN_SOURCE + source_tag + provenance, _PLAIN_RELAY + provenance
    return StepCost(source, relay, _WAIT, source_tag, provenance)


def _further_blocks(hashed_bytes: int) -> int:
    """SHA-256 adds at least 9 bytes to its message, and works on 64 at a time."""
    return _SHA256_BLOCK * ((hashed_bytes + 8) // 64)
