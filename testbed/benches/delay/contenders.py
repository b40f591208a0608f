"""The schemes and settings that the bench compares, at equal mean field size."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from node_firmware import probe, wire
from node_firmware.bench import Variant
from rsu_decoder.common.errors import InputError
from rsu_decoder.network.create import new_network
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import Settings
from rsu_decoder.schemes import SCHEMES
from rsu_decoder.schemes.bloom import Bloom, choose_bloom
from rsu_decoder.schemes.scheme import Scheme
from testbed.benches.sizes import Size


@dataclass(frozen=True)
class Contender:
    scheme: Scheme | None
    """None forwards with no provenance."""
    seal: str = "off"
    is_as_init: bool = False
    """At the size that `ncee init` would pick, and not at NCEE's."""

    @property
    def names(self) -> dict[str, Any]:
        """What tells its row from the others."""
        scheme = self.scheme
        variant = getattr(scheme, "variant", "default") if scheme else "forward-only"
        variant = "as-init" if self.is_as_init else variant
        return {
            "scheme": scheme.name if scheme else "none",
            "variant": variant if self.seal == "off" else f"{self.seal}-seal",
            "hashes": getattr(scheme, "hashes", None),
            "bits": getattr(scheme, "bits", None),
            "seal": self.seal,
        }

    @property
    def setting(self) -> tuple[int, ...]:
        """As the firmware's bench.Variant takes it."""
        scheme = self.scheme
        kind, parameters = (scheme.kind, scheme.parameters) if scheme else (wire.KIND_PLAIN, ())
        return kind, wire.SEALS.index(self.seal), *(*parameters, 0, 0, 0)[2::-1]

    def field_bytes(self, network: Network) -> list[int]:
        """After each hop."""
        config: Any = Variant(network.shared_config, self.setting)
        return [config.scheme.field_bytes(config, h) for h in range(1, config.max_hops + 1)]

    def applied_to(self, network: Network) -> Network:
        """The network as it would be with this scheme, for decoding its packets."""
        assert self.scheme
        settings = replace(network.settings, scheme=self.scheme, seal=self.seal)
        codebook = network.codebook if self.scheme.has_codebook else None
        return replace(network, settings=settings, codebook=codebook)


PLAIN = Contender(None)
_bloom_size = cache(choose_bloom)


def bench_network(size: Size, seed: int) -> Network:
    return new_network(Settings(size.nodes, size.hops, scheme=size.ncee(), seal="off"), seed)


def paper_network() -> Network:
    """The paper's 15 nodes and 4 hops, with 10 symbols: enough to certify them."""
    return bench_network(Size(15, 4, 10), seed=0)


def check_room(network: Network, load: str, load_bytes: int) -> None:
    """Every contender's packet must have room for `load` at its last hop."""
    settings = network.settings
    needed = load_bytes + max(_bytes(one, network) for one in contenders(network))
    if needed > settings.radio.frame_bytes:
        raise InputError(
            f"{load} over {settings.max_hops} hops takes {needed} bytes, and a frame holds "
            f"{settings.radio.frame_bytes}; bench a network with fewer hops or symbols"
        )


def contenders(network: Network) -> list[Contender]:
    settings, sizes = network.settings, network.shared_config.field_sizes
    if not settings.scheme.has_codebook:
        raise InputError("the delay bench needs signatures: make the network with --scheme ncee")
    shape = settings.nodes, settings.max_hops, max(1, round(sum(sizes) / len(sizes)))
    rivals = sorted((s.rivals(*shape) for s in SCHEMES.values() if not s.has_codebook), key=len)
    own = [PLAIN, *(Contender(settings.scheme, seal) for seal in wire.SEALS)]
    others = [Contender(scheme) for family in rivals for scheme in family]
    first_bloom = next(at for at, one in enumerate(others) if isinstance(one.scheme, Bloom))
    others[first_bloom:first_bloom] = _bloom_as_init(network)
    return own + others


def _bloom_as_init(network: Network) -> list[Contender]:
    """Nothing where it would leave no room for a probe."""
    settings = network.settings
    if size := _bloom_size(settings.nodes, settings.max_hops):
        contender = Contender(Bloom(*size), is_as_init=True)
        probe_bytes = probe.ROUTE_AT + (1 + probe.TIME_BYTES) * settings.max_hops
        if _bytes(contender, network) + probe_bytes <= settings.radio.frame_bytes:
            return [contender]
    return []


def _bytes(contender: Contender, network: Network) -> int:
    return wire.payload_at(wire.SEALS.index(contender.seal)) + contender.field_bytes(network)[-1]
