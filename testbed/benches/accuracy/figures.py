"""The figures of `ncee bench accuracy`: what each measures, and its CSV file and plot."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryFile

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.extras import require
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.recovery.algorithms import GREEDY
from testbed.benches.accuracy import comparison, cost, drawing
from testbed.benches.accuracy.curves import Sweep
from testbed.benches.accuracy.workers import Row, measure
from testbed.benches.results import write_csv

_PAPER_SWEEPS = {
    "greedy": Sweep(((6, 3), (6, 5), (9, 3), (9, 5))),
    "l1": Sweep(((7, 6), (15, 4)), range(8, 37, 4), (*GREEDY, "l1-signed", "l1")),
}
_TIMINGS = {"cost": cost.measure_cost, "speed": cost.measure_speed}
_DRAW = {"schemes": drawing.draw_schemes, "cost": drawing.draw_cost, "speed": drawing.draw_speed}

FIGURES = (*_PAPER_SWEEPS, "schemes", *_TIMINGS)


@dataclass(frozen=True)
class AccuracyBench:
    folder: Path
    packets: int
    seed: int
    jobs: int

    def run(
        self, figure: str, progress: Progress = silent, sweep: Sweep | None = None
    ) -> list[Row]:
        """Measure one of FIGURES, or else `sweep`, and write its two files."""
        sweep = _PAPER_SWEEPS.get(figure, sweep)
        trials = sweep.trials() if sweep else []
        self._check_ready()
        if figure in _TIMINGS:
            rows = list(_TIMINGS[figure](self.packets, self.seed, progress))
        else:
            trials = trials or list(comparison.trials(self.seed, progress))
            rows = measure(trials, self.packets, self.seed, self.jobs, progress, figure)
        write_csv(self.folder / f"accuracy-{figure}.csv", rows)
        _DRAW.get(figure, drawing.draw_curves)(self.folder / f"accuracy-{figure}.png", rows)
        return rows

    def _check_ready(self) -> None:
        """Fail now, and not after minutes of work."""
        for module in ("matplotlib", "scipy", "sklearn", "threadpoolctl"):
            require(module, "bench")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            TemporaryFile(dir=self.folder).close()
        except OSError as error:
            raise InputError(
                f"cannot write in {self.folder}: {error.strerror}; give --out another folder"
            ) from error
