"""NCEE, Bloom filters and the plain list at the paper's n and h, for equal bytes on the air."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from rsu_decoder.common.progress import Progress
from rsu_decoder.network.create import new_network
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.settings import Settings
from rsu_decoder.schemes.idlist import IdList
from rsu_decoder.schemes.ncee import Ncee
from testbed.benches.accuracy.curves import AlgorithmChoice, Point, count_errors
from testbed.benches.accuracy.workers import Trial
from testbed.benches.error_counts import Seed, bloom_errors, list_errors, ncee_errors
from testbed.benches.results import Row

NODES, HOPS = 15, 4
SYMBOLS = (10, 16, 24, 32)
HASHES = range(1, 9)


def mean_bits(settings: Settings) -> float:
    """The field's size on the air, padding included, averaged over a path's hops."""
    return 8 * sum(NodeConfig.shared(settings).field_sizes) / settings.max_hops


def trials(seed: int, progress: Progress) -> Iterator[Trial]:
    for symbols in SYMBOLS:
        settings = Settings(NODES, HOPS, scheme=Ncee(symbols))
        bits = mean_bits(settings)
        for hashes in HASHES:
            yield Trial(
                [_label(bits, "bloom", rule, hashes=hashes) for rule in ("contained", "equal")],
                partial(_bloom_errors_by_rule, round(bits), hashes),
                (symbols, hashes),
            )
        yield Trial(
            [_label(bits, "ncee", "l-gomp", symbols)],
            partial(
                count_errors,
                Point("binary", NODES, HOPS, symbols),
                [AlgorithmChoice("l-gomp", picks=2, pool=3)],
            ),
            (symbols,),
        )
        codebook = new_network(settings, seed, progress).codebook
        yield Trial(
            [_label(bits, "ncee", "exact", symbols)],
            partial(_alone, ncee_errors, (codebook, HOPS, "exact")),
            (symbols,),
        )
    settings = Settings(NODES, HOPS, scheme=IdList.sized(NODES, HOPS))
    label = _label(mean_bits(settings), "list", "exact")
    yield Trial([label], partial(_alone, list_errors, (settings,)), ())


def _label(
    bits: float, scheme: str, algorithm: str, symbols: int | None = None, hashes: int | None = None
) -> Row:
    return {
        "nodes": NODES,
        "hops": HOPS,
        "mean_bits": bits,
        "scheme": scheme,
        "algorithm": algorithm,
        "symbols": symbols,
        "hashes": hashes,
    }


def _bloom_errors_by_rule(bits: int, hashes: int, packets: int, seed: Seed) -> list[int]:
    return [
        bloom_errors(NODES, HOPS, bits, hashes, "paper", packets, seed, cover=cover)
        for cover in (False, True)
    ]


def _alone(
    errors: Callable[..., int], arguments: Sequence[object], packets: int, seed: Seed
) -> list[int]:
    return [errors(*arguments, packets, seed)]
