"""The paper's scheme: the field is the sum of the edges' signatures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from statistics import fmean
from typing import ClassVar

from node_firmware.interfaces import Config
from node_firmware.schemes import ncee
from rsu_decoder.codebook.codebook import Codebook, Evidence
from rsu_decoder.codebook_design import choose
from rsu_decoder.codebook_design.estimate import error_bound
from rsu_decoder.common.progress import Progress
from rsu_decoder.common.words import count, one_in
from rsu_decoder.inputs.schema import setting, whole
from rsu_decoder.recovery.algorithms import make_recoverer
from rsu_decoder.recovery.result import Recovery
from rsu_decoder.schemes import delay_model
from rsu_decoder.schemes.ncee_steps import module_source
from rsu_decoder.schemes.scheme import Context, Errors, Fits, Packet, PathFinder, Scheme

# A byte's bits, each moved to a byte of its own: planes then add up without carrying.
_SPREAD = [bytes(byte >> bit & 1 for bit in range(8)) for byte in range(256)]
_LOOP_WARNING = (
    "A packet that looped may be shown on a wrong path. Without --symbols, enough are chosen."
)


def ncee_symbols(field: bytes, symbols: int, hops: int) -> list[int] | None:
    """None when a bit is set that belongs to no symbol."""
    groups, width, _, lane_bits = ncee.layout(symbols, hops)
    total = 0
    for plane in range(width):
        bits = b"".join([_SPREAD[byte] for byte in field[plane * groups : (plane + 1) * groups]])
        total += int.from_bytes(bits, "little") << plane
    values = list(total.to_bytes(8 * groups, "little")[:symbols])
    lanes = int.from_bytes(field[groups * width :], "little")
    spare, mask = symbols - len(values), (1 << lane_bits) - 1
    if total >> 8 * symbols or lanes >> spare * lane_bits:
        return None
    return values + [lanes >> lane * lane_bits & mask for lane in range(spare)]


@dataclass(frozen=True)
class Ncee(Scheme):
    name = "ncee"
    kind = 0
    has_codebook = True
    variant: ClassVar[str] = "paper"

    symbols: int = setting(
        whole(1, choose.MAX_SYMBOLS),
        0,
        metavar="M",
        help="in a signature (default: the quickest that tells paths apart)",
    )
    """0 until `design` has chosen."""

    @classmethod
    def firmware_source(cls, config: Config) -> bytes:
        return module_source(config.parameters[0], config.max_hops).encode()

    def first_try(self, nodes: int, hops: int) -> "Ncee":
        if self.symbols:
            return self
        sizes = choose.promising_sizes(nodes, hops, partial(_added_us, nodes, hops))
        if not sizes:
            raise choose.too_large(nodes, hops)
        return Ncee(sizes[0])

    def design(
        self, nodes: int, hops: int, entropy: int, fits: Fits, progress: Progress
    ) -> tuple[Scheme, Codebook]:
        codebook = choose.design_codebook(
            nodes,
            hops,
            self.symbols or None,
            entropy,
            progress,
            fits=lambda m: fits(Ncee(m)),
            delay=partial(_added_us, nodes, hops),
        )
        return Ncee(codebook.symbols), codebook

    def embed_instructions(self, nodes: int, hops: int) -> int:
        return int(fmean(self.hop_instructions(nodes, hops)))

    def hop_instructions(self, nodes: int, hops: int) -> Sequence[float]:
        weight = choose.signature_weight(nodes, hops, self.symbols)
        return delay_model.ncee_instructions(self.symbols, hops, weight)

    def describe(self, context: Context) -> str:
        assert context.codebook
        return f"{count(self.symbols, 'symbol')}, density {context.codebook.density:.2f}"

    def errors(self, context: Context) -> Errors:
        evidence = context.codebook.evidence if context.codebook else None
        if evidence is None:
            return Errors("not known: this codebook was never checked", 1.0, "forecast")
        paths, failures, rate = (
            count(evidence.paths, "path"),
            evidence.failures,
            evidence.error_rate,
        )
        rest = f"; paths of over {count(evidence.hops, 'hop')} were not checked"
        rest *= context.longest > evidence.hops
        loops = _loop_cover(evidence, context.max_hops)
        if evidence.certified:
            words = f"none, certified: all {paths} can be told apart{rest}"
            is_fooled = evidence.loops and evidence.loops.failures
            return Errors(words, warning=_LOOP_WARNING if is_fooled else None, loops=loops)
        if evidence.exhaustive:
            words = f"not certified: {failures:,} of all {paths} are ambiguous"
        else:
            words = (
                f"an estimate: {failures:,} of {paths} sampled at {evidence.hops} hops not "
                f"recovered (at most {one_in(error_bound(evidence))}, at 95% confidence)"
            )
        warning = "Some paths will not be recovered. Without --symbols, enough are chosen."
        is_poor = evidence.exhaustive or rate >= choose.TARGET_ERROR
        advice = warning if is_poor else None
        return Errors(words + rest, rate, "sampled", evidence.paths, advice, loops)

    def finder(self, context: Context, algorithm: str, list_size: int) -> PathFinder:
        assert context.codebook
        recoverer = make_recoverer(context.codebook, algorithm, list_size=list_size)

        def find(packet: Packet, last_relay: int | None) -> Recovery:
            provenance = ncee_symbols(packet.field, self.symbols, packet.hops)
            if provenance is None:
                return Recovery(
                    "inconsistent", detail="the field has a bit set outside its symbols"
                )
            return recoverer.recover(packet.source, packet.hops, provenance, last_relay)

        return find


def _loop_cover(evidence: Evidence, max_hops: int) -> str:
    loops = evidence.loops
    if loops is None:
        return "not certified: a looped route may have the sum of a path"
    rest = f"; those of over {count(evidence.hops, 'hop')} were not checked"
    rest *= max_hops > evidence.hops
    if not loops.routes:
        return f"certified: no route of up to {count(evidence.hops, 'hop')} can loop{rest}"
    routes = f"all {count(loops.routes, 'looped route')}"
    if loops.full_hops < evidence.hops:
        routes = (
            f"{count(loops.routes, 'looped route')} (all of up to {loops.full_hops} hops, and "
            "longer ones with a single loop)"
        )
    if loops.failures:
        return f"not certified: a path has the sum of {loops.failures:,} of {routes}{rest}"
    return f"certified: {routes} can be told from every path{rest}"


def _added_us(nodes: int, hops: int, symbols: int) -> float:
    mean_bytes = sum(ncee.size(symbols, hop + 1) for hop in range(hops)) / hops
    return delay_model.added_us(Ncee(symbols).embed_instructions(nodes, hops), mean_bytes)
