"""Runs a greedy method: grow the list, keep the paths in it, choose the one of least residue."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from node_firmware.wire import RSU
from rsu_decoder.recovery.greedy.methods import Method
from rsu_decoder.recovery.greedy.pursuit import Branches, Pursuit, widest_list
from rsu_decoder.recovery.path_checks import as_path, complete_path
from rsu_decoder.recovery.result import NodePath, Provenance, Recovery
from rsu_decoder.recovery.sensing import UNDECIDED, Floats, SensingMatrix

CUT_SHORT = "the list of candidates was cut to its limit"
TOO_FEW_SYMBOLS = "with so few symbols, gOMP gathers fewer columns than there are hops"


class GreedySearch:
    def __init__(self, matrix: SensingMatrix, method: Method) -> None:
        self._matrix, self._method = matrix, method

    def recover(
        self, source: int, hops: int, provenance: Provenance, last_relay: int | None = None
    ) -> Recovery:
        measured = self._matrix.measurement(source, hops, provenance)
        if measured is None:
            return UNDECIDED
        return self.recover_batch([source], hops, measured, last_relay)[0]

    def recover_batch(
        self, sources: Sequence[int], hops: int, measured: Floats, last_relay: int | None = None
    ) -> list[Recovery]:
        """`measured` is from the matrix's `measurements`. Memory grows with the batch."""
        schedule = self._method.schedule(hops, self._matrix.symbols)
        first = [branches[:1] for branches in schedule]
        if not self._method.generalised or first == schedule:
            return self._search(self._matrix, schedule, sources, hops, measured, last_relay)
        # L-gOMP's list is costly, and gOMP's answer is on it: no other can beat a residue of zero.
        answers = self._search(self._matrix, first, sources, hops, measured, last_relay)
        rest = [packet for packet, answer in enumerate(answers) if answer.status != "matched"]
        if rest:
            matrix, sources = self._matrix.for_packets(rest), [sources[packet] for packet in rest]
            better = self._search(matrix, schedule, sources, hops, measured[rest], last_relay)
            for packet, answer in zip(rest, better, strict=True):
                answers[packet] = answer
        return answers

    def _search(
        self,
        matrix: SensingMatrix,
        schedule: Sequence[Branches],
        sources: Sequence[int],
        hops: int,
        measured: Floats,
        last_relay: int | None,
    ) -> list[Recovery]:
        method = self._method
        pursuit = Pursuit(matrix, measured, path_aware=method.path_aware)
        supports = pursuit.run(schedule, widest_list(matrix, schedule))
        if method.generalised:
            if supports.shape[2] < hops:
                return [replace(UNDECIDED, detail=TOO_FEW_SYMBOLS)] * len(sources)
            supports = pursuit.largest(hops)
        paths = _paths(sources, matrix.edges.take(supports, axis=0), method.path_aware)
        found = [pair for pair in paths if last_relay in (None, pair[1][-2])]
        answers = matrix.choose(measured, sorted(found))
        for packet in pursuit.was_cut.nonzero()[0]:
            if answers[packet].status in ("guess", "undecided"):
                answers[packet] = replace(answers[packet], detail=CUT_SHORT)
        return answers


def _paths(
    sources: Sequence[int], edges: NDArray[np.int16], one_missing: bool
) -> set[tuple[int, NodePath]]:
    """Each (packet, path) among `edges`: packets x candidates x edges x (tail, head).

    A test that NumPy can run on the whole list leaves few candidates to walk in Python.
    """
    count, width, size, _ = edges.shape
    starts, ends = np.array(sources)[:, None], edges.reshape(count, width, 2 * size)
    if one_missing:
        # With the source and the RSU, the edges touch every node of the path and no other.
        nodes = np.full((count, width, 2 * size + 2), RSU, dtype=np.int16)
        nodes[..., 1], nodes[..., 2:] = starts, ends
        nodes.sort(axis=2)
        likely = (nodes[..., 1:] != nodes[..., :-1]).sum(axis=2) == size + 1
    else:
        # Along a path each relay is a tail once and a head once, which leaves the source.
        likely = (edges[..., 0] - edges[..., 1]).sum(axis=2) == starts
    walk = complete_path if one_missing else as_path
    packets = likely.nonzero()[0].tolist()
    return {
        (packet, path)
        for packet, candidate in zip(packets, ends[likely].tolist(), strict=True)
        if (path := walk(sources[packet], candidate))
    }
