"""How many of a source's packets arrived, from the gaps in their ids."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.pipeline.repeats import MAX_GAP

_OPEN_RUNS = 4  # a packet from before a reboot can still arrive just after it


class Delivery:
    """Give it each fresh packet once. Losses next to a reboot leave no gap, and are not seen."""

    def __init__(self) -> None:
        self.received = 0
        self.sent = 0
        self.reboots = 0
        self._runs: list[list[int]] = []

    @property
    def lost(self) -> int:
        return max(0, self.sent - self.received)

    def add(self, seq: int) -> None:
        self.received += 1
        for run in self._runs:
            first, last = run
            if first - MAX_GAP <= seq <= last + MAX_GAP:
                run[:] = min(first, seq), max(last, seq)
                self.sent += run[1] - run[0] - (last - first)
                return
        self.sent += 1
        self.reboots += bool(self._runs)
        self._runs = [[seq, seq], *self._runs][:_OPEN_RUNS]


def loss_by_source(batches: Iterable[NDArray[np.int64]]) -> dict[int, Delivery]:
    """From `source << 48 | seq` of each fresh packet, in any order."""
    runs: list[tuple[int, int, int]] = []
    for batch in batches:
        ids = np.sort(batch)
        starts = np.flatnonzero(np.diff(ids, prepend=-2 * MAX_GAP) > MAX_GAP)
        sizes = np.diff(starts, append=len(ids))
        runs += np.column_stack([ids[starts], ids[starts + sizes - 1], sizes]).tolist()
    sources: dict[int, Delivery] = defaultdict(Delivery)
    end = -2 * MAX_GAP
    for first, last, size in sorted(runs):
        delivery = sources[first >> 48]
        if first - end > MAX_GAP:
            delivery.reboots += bool(delivery.received)
            end = first - 1
        delivery.received += size
        delivery.sent += max(0, last - end)
        end = max(end, last)
    return dict(sources)
