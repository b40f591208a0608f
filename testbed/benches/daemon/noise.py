"""How many intact frames survive noise between them."""

import random
from collections.abc import Iterator
from typing import Any

from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.stream import StreamDecoder
from testbed.traffic import Traffic


def noise(rng: random.Random, spare_frame: bytes) -> bytes:
    """One to three of: random bytes, stray start bytes, a false header, a cut frame."""
    kinds = (
        lambda: rng.randbytes(rng.randint(1, 40)),
        lambda: b"\x7e" * rng.randint(1, 3),
        lambda: b"\x7e\x00" + rng.randbytes(1) + b"\x80" + rng.randbytes(rng.randint(0, 8)),
        lambda: spare_frame[: rng.randrange(1, len(spare_frame))],
    )
    return b"".join(rng.choice(kinds)() for _ in range(rng.randint(1, 3)))


def noise_rows(network: Network, frames: int, seed: int) -> Iterator[dict[str, Any]]:
    """Noise comes before every frame, and the decoder is not told the mode."""
    for api_mode in (2, 1):
        rng, traffic, decoder = random.Random(seed), Traffic(network, seed), StreamDecoder(network)
        spare = next(traffic.at_random(1)).frame(escaped=api_mode == 2)
        missing = {}
        records = []
        for sent in traffic.at_random(frames):
            missing[sent.packet] = sent.path
            records += decoder.feed(noise(rng, spare) + sent.frame(escaped=api_mode == 2))
        for record in records + decoder.flush():
            if record.seal == "ok" and missing.get(record.packet) == record.path:
                missing.pop(record.packet, None)
        yield {
            "test": "noise",
            "api_mode": api_mode,
            "frames": frames,
            "decoded": frames - len(missing),
        }
