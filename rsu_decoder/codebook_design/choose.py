"""Chooses a codebook for a size of network, and extends one to more nodes.

Where every path can be listed, signatures are fair bits, which carry the most, and collisions with
other paths and with looped routes are repaired. Elsewhere they are sparse and all of one weight,
which lets the search drop most wrong edges at once, and the error is sampled.
"""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from node_firmware.schemes import ncee
from rsu_decoder.codebook.codebook import Codebook, complete_edges, draw_signatures
from rsu_decoder.codebook.loops import count_loops
from rsu_decoder.codebook.paths import count_paths, is_enumerable
from rsu_decoder.codebook_design import forecast, repair
from rsu_decoder.codebook_design.collisions import MAX_HELD_LOOPS
from rsu_decoder.codebook_design.estimate import estimate
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.progress import Progress, silent

TARGET_ERROR = 1e-4
MAX_SYMBOLS = 256
_SPARE_BYTES = 2  # of payload, that a quicker size may cost

Delay = Callable[[int], float]
"""What a hop takes with so many symbols."""

_JOINT_WORK = 3 * repair.WORK  # a few rounds where the loops are most
_LOOP_WORK = repair.WORK // 3  # for a size that the user fixed, once its paths are certified

# No failure in 30,000 paths shows the target at 95% confidence. A search that runs out of steps
# before a third of them takes milliseconds a packet, too near the pace of the serial link.
_SAMPLE_PATHS, _SAMPLE_STEPS = 30_000, 12_000_000
_QUICK_PATHS, _QUICK_STEPS = 2_000, 2_000_000  # for a size that the user fixed
_TOO_MANY_FAILURES = 3
_PLENTY_OF_FAILURES = 400  # gives the rate to within a tenth

# These limits on the forecast are fitted, so that the first size tried nearly always passes.
_MAX_AMBIGUITY = TARGET_ERROR / 10
_BEAM_WIDTH, _MIN_MARGIN = 20_000, 3.6
_MAX_WEIGHT = 16
_EASY_LOAD, _HOPELESS_LOAD = 0.7, 4  # collisions on each edge, for each symbol
_LOAD_TIMES_PATHS = 8e6  # a heavier load takes more rounds, and a round visits every path
_LOAD_TIMES_ROUTES = 2e7  # the same with the looped routes
# Loops too many to hold are not consulted when a signature is redrawn, so more redraws fail.
_BLIND_LOAD, _BLIND_LOAD_TIMES_ROUTES = 1, 6e6


def design_codebook(
    nodes: int,
    max_hops: int,
    symbols: int | None,
    entropy: int,
    progress: Progress = silent,
    *,
    fits: Callable[[int], bool] = lambda symbols: True,
    delay: Delay | None = None,
    sample: int = _SAMPLE_PATHS,
) -> Codebook:
    """The same arguments give the same codebook. Without `symbols`, the first good one.

    `sample` is the most paths to try, where they are too many to try all.
    """
    sizes = [symbols] if symbols else list(filter(fits, promising_sizes(nodes, max_hops, delay)))
    sampled = partial(estimate, paths=sample, steps=_SAMPLE_STEPS, progress=progress)
    for size in sizes:
        rng = np.random.default_rng([entropy, size])
        edges, weight = complete_edges(nodes), signature_weight(nodes, max_hops, size)
        codebook = Codebook(edges, draw_signatures(rng, len(edges), size, weight))
        if weight is None:
            codebook = _certify(codebook, max_hops, rng, 0, progress, insist=bool(symbols))
        elif symbols:
            paths = min(sample, _QUICK_PATHS)
            codebook = sampled(codebook, max_hops, rng, paths=paths, steps=_QUICK_STEPS)
        else:
            codebook = sampled(codebook, max_hops, rng, failures=_TOO_MANY_FAILURES)
        if symbols or _is_good(codebook, sample):
            return codebook
    if not sizes:
        raise too_large(nodes, max_hops)
    raise InputError(
        f"{max(sizes)} symbols are the most that leave room for a payload, and do not show under "
        f"one error in {1 / TARGET_ERROR:,.0f}; use fewer hops or the list scheme, or take them "
        f"as they are with --symbols {max(sizes)}"
    )


def grow_codebook(
    codebook: Codebook,
    nodes: int,
    max_hops: int,
    entropy: int,
    progress: Progress = silent,
    *,
    sample: int = _SAMPLE_PATHS,
) -> Codebook:
    """Keeps every row, adds the newcomers' edges after them, and checks the whole again.

    Loops are checked only if they were before. A network that was made without that check keeps its
    tag, so it must gain the very signatures that the version which made it would give it.
    """
    rng = np.random.default_rng(entropy)
    edges = complete_edges(nodes)
    edges = edges[edges.max(axis=1) >= codebook.nodes]
    was_sampled = codebook.evidence is not None and not codebook.evidence.exhaustive
    weight = codebook.weight if was_sampled else None
    signatures = draw_signatures(rng, len(edges), codebook.symbols, weight)
    grown = replace(
        codebook,
        edges=np.concatenate([codebook.edges, edges]),
        signatures=np.concatenate([codebook.signatures, signatures]),
    )
    max_hops = min(max_hops, grown.nodes - 1)
    if not is_enumerable(grown.nodes, max_hops):
        sampled = partial(estimate, paths=sample, steps=_SAMPLE_STEPS, progress=progress)
        return sampled(grown, max_hops, rng, failures=_PLENTY_OF_FAILURES)
    if codebook.evidence and codebook.evidence.loops:
        return _certify(grown, max_hops, rng, len(codebook.edges), progress, insist=True)
    return _certify_paths(grown, max_hops, rng, len(codebook.edges), progress)


def promising_sizes(nodes: int, max_hops: int, delay: Delay | None = None) -> list[int]:
    """Those forecast to do, in the order to try them. Each fills its bytes at the last hop.

    With `delay`, the quickest of the sizes near the smallest comes first.
    """
    is_promising = partial(_is_promising, nodes, max_hops)
    every = range(1, MAX_SYMBOLS + 1)
    sizes = list({ncee.size(size, max_hops): size for size in every}.values())
    sizes = sizes[bisect_left(sizes, True, key=is_promising) :]
    if not (sizes and delay):
        return sizes
    most_bytes = ncee.size(sizes[0], max_hops) + _SPARE_BYTES
    near = [
        size
        for size in every[max(0, sizes[0] - 8) : sizes[0] + 7]
        if ncee.size(size, max_hops) <= most_bytes and (size >= sizes[0] or is_promising(size))
    ]
    # Of about equally quick ones, the largest leaves the most room to grow.
    tolerated = 1.02 * min(map(delay, near))
    quickest = max(size for size in near if delay(size) <= tolerated)
    return [quickest, *(size for size in sizes if size > quickest), *sizes[: sizes[0] < quickest]]


def signature_weight(nodes: int, max_hops: int, symbols: int) -> int | None:
    """None for fair bits."""
    return None if is_enumerable(nodes, max_hops) else _best_weight(nodes, max_hops, symbols)


def too_large(nodes: int, max_hops: int) -> InputError:
    return InputError(
        f"no room for a payload: {nodes} nodes and {max_hops} hops need over {MAX_SYMBOLS} "
        f"symbols ({ncee.size(MAX_SYMBOLS, max_hops)} bytes), more than a frame holds; "
        "use fewer hops or the list scheme"
    )


def _is_promising(nodes: int, hops: int, symbols: int) -> bool:
    if is_enumerable(nodes, hops):
        return _is_easy(nodes, hops, symbols)
    shape = (nodes, hops, symbols, _best_weight(nodes, hops, symbols))
    return (
        forecast.ambiguity(*shape) <= _MAX_AMBIGUITY
        and forecast.beam_margin(*shape, _BEAM_WIDTH) >= _MIN_MARGIN
    )


def _is_easy(nodes: int, hops: int, symbols: int) -> bool:
    """Whether a certificate against paths and loops is forecast to take few rounds."""
    paths, loops = count_paths(nodes, hops), count_loops(nodes, hops)
    of_paths = forecast.collisions_per_edge(nodes, hops, symbols)
    of_loops = forecast.loop_collisions_per_edge(nodes, hops, symbols)
    blind = of_loops if loops > MAX_HELD_LOOPS else 0
    return (
        of_paths <= _LOAD_TIMES_PATHS / paths
        and of_paths + of_loops <= min(_EASY_LOAD * symbols, _LOAD_TIMES_ROUTES / (paths + loops))
        and blind <= min(_BLIND_LOAD, _BLIND_LOAD_TIMES_ROUTES / (paths + loops))
    )


def _best_weight(nodes: int, hops: int, symbols: int) -> int:
    """Lighter signatures are searched faster, and heavier ones collide less."""
    weights = range(1, max(1, min(symbols // 2, _MAX_WEIGHT)) + 1)
    ambiguity = {weight: forecast.ambiguity(nodes, hops, symbols, weight) for weight in weights}
    tolerated = max(_MAX_AMBIGUITY, 2 * min(ambiguity.values()))
    return max(
        (weight for weight in weights if ambiguity[weight] <= tolerated),
        key=lambda weight: forecast.beam_margin(nodes, hops, symbols, weight, _BEAM_WIDTH),
    )


def _certify(
    codebook: Codebook,
    max_hops: int,
    rng: np.random.Generator,
    fixed: int,
    progress: Progress,
    *,
    insist: bool,
) -> Codebook:
    """With `insist` there is no other size to try, so the paths are put right before the loops."""
    certify = partial(repair.certify, loops=True, fixed=fixed, progress=progress)
    shape = (codebook.nodes, max_hops, codebook.symbols)
    if _is_easy(*shape) or not insist:
        codebook = certify(codebook, max_hops, rng, work=_JOINT_WORK)
        if not insist or (codebook.evidence and codebook.evidence.certified):
            return codebook
    codebook = _certify_paths(codebook, max_hops, rng, fixed, progress)
    if not (codebook.evidence and codebook.evidence.certified):
        return codebook
    is_hopeless = forecast.loop_collisions_per_edge(*shape) > _HOPELESS_LOAD * codebook.symbols
    return certify(codebook, max_hops, rng, work=0 if is_hopeless else _LOOP_WORK)


def _certify_paths(
    codebook: Codebook, max_hops: int, rng: np.random.Generator, fixed: int, progress: Progress
) -> Codebook:
    load = forecast.collisions_per_edge(codebook.nodes, max_hops, codebook.symbols)
    work = 0 if load > _HOPELESS_LOAD * codebook.symbols else repair.WORK
    return repair.certify(codebook, max_hops, rng, fixed=fixed, work=work, progress=progress)


def _is_good(codebook: Codebook, sample: int) -> bool:
    evidence = codebook.evidence
    assert evidence is not None
    if evidence.exhaustive:
        return evidence.certified_against_loops
    return evidence.paths >= sample // 3 and evidence.error_rate < TARGET_ERROR
