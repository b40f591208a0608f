"""Measurements as they come, and their summary."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple, TextIO

import numpy as np

from testbed.benches.delay.contenders import Contender
from testbed.benches.intervals import median_interval


class Summary(NamedTuple):
    median: float
    p99: float
    low: float
    high: float
    """`low` and `high` bound the median with 95% confidence."""


def summarise(values: Sequence[float]) -> Summary:
    median, p99 = np.percentile(values, [50, 99])
    return Summary(float(median), float(p99), *median_interval(values))


class Samples:
    """Each one goes to `journal` at once, so that a broken run keeps what it had."""

    def __init__(self, journal: TextIO | None = None) -> None:
        self.values: dict[Contender, dict[str, list[float]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self._journal = journal

    def add(self, contender: Contender, **measures: float) -> None:
        for name, value in measures.items():
            self.values[contender][name].append(value)
        if self._journal:
            print(json.dumps(contender.names | measures), file=self._journal, flush=True)
