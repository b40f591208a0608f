"""The figures of `ncee bench accuracy`: what each measures, and its CSV file and plot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from rsu_decoder.common.errors import require
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.recovery.algorithms import GREEDY
from rsu_decoder.recovery.user_algorithm import AlgorithmError
from testbed.benches.accuracy import cost, drawing, equal_size
from testbed.benches.accuracy.curves import Sweep
from testbed.benches.accuracy.workers import Trial, measure
from testbed.benches.results import Row, check_writable, saved_for_replay, write_csv

_PAPER_SWEEPS = {
    "greedy": Sweep(((6, 3), (6, 5), (9, 3), (9, 5))),
    "l1": Sweep(((7, 6), (15, 4)), range(8, 37, 4), (*GREEDY, "l1-signed", "l1")),
}
_DRAW = {"schemes": drawing.draw_schemes, "cost": drawing.draw_cost, "speed": drawing.draw_speed}

FIGURES = (*_PAPER_SWEEPS, *_DRAW)
CURVE_FIGURES = tuple(_PAPER_SWEEPS)
OPEN_FIGURES = (*CURVE_FIGURES, "speed")
"""Those that a user's algorithm can join."""


@dataclass(frozen=True)
class AccuracyBench:
    folder: Path
    packets: int
    seed: int
    jobs: int
    user_algorithms: Sequence[str] = ()
    export: Path | None = None
    """The folder for the matrices and packets of the error curves."""

    def run(
        self, figure: str, progress: Progress = silent, sweep: Sweep | None = None
    ) -> list[Row]:
        """Measure one of FIGURES, or else `sweep`, and write its two files."""
        if sweep := _PAPER_SWEEPS.get(figure, sweep):
            sweep = replace(sweep, algorithms=(*sweep.algorithms, *self.user_algorithms))
        trials = sweep.trials() if sweep else []
        for module in ("matplotlib", "scipy", "sklearn", "threadpoolctl"):
            require(module, "bench")
        check_writable(self.folder)
        if sweep and self.export:
            check_writable(self.export, "--export")
            sweep.export(self.export, self.packets, self.seed)
        try:
            rows = self._measure(figure, trials, progress)
        except AlgorithmError as error:
            raise saved_for_replay(error, self.folder) from None
        write_csv(self.folder / f"accuracy-{figure}.csv", rows)
        _DRAW.get(figure, drawing.draw_curves)(self.folder / f"accuracy-{figure}.png", rows)
        return rows

    def _measure(self, figure: str, trials: Sequence[Trial], progress: Progress) -> list[Row]:
        if figure == "cost":
            return list(cost.measure_cost(self.packets, self.seed, progress))
        if figure == "speed":
            return list(cost.measure_speed(self.packets, self.seed, progress, self.user_algorithms))
        trials = trials or list(equal_size.trials(self.seed, progress))
        return measure(trials, self.packets, self.seed, self.jobs, progress, figure)
