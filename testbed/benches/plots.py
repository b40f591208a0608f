"""The look of every bench's plots. Needs the `bench` extra; uses no display and no pyplot state."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rsu_decoder.common.errors import require
from rsu_decoder.common.files import replace_file
from testbed.benches.intervals import confidence_interval

# Okabe and Ito's palette, which people with colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK, GREY = COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#000000",
    "#888888",
)

SCHEME_COLOURS = {"ncee": BLUE, "bloom": ORANGE, "list": GREEN, "chain": PURPLE}

ERROR_KEY = "bars: 95% intervals;  ▽: no error, drawn at half an error"

_STYLE = {
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.titlesize": 12,
    "font.size": 10,
    "grid.color": "#E4E4E4",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.5,
    "lines.markersize": 5,
    "savefig.dpi": 100,
}


def require_matplotlib() -> Any:
    """Call before a long run, so that a missing extra shows at once."""
    return require("matplotlib", "bench")


@contextmanager
def figure(
    path: Path,
    rows: int = 1,
    columns: int = 1,
    *,
    size: tuple[float, float] | None = None,
    **grid: Any,
) -> Iterator[tuple[Any, list[Any]]]:
    """A figure and its axes, row by row, saved to `path` when the block ends. `size` is inches."""
    matplotlib = require_matplotlib()
    with matplotlib.rc_context(_STYLE | {"axes.prop_cycle": matplotlib.cycler(color=COLOURS)}):
        drawing = require("matplotlib.figure", "bench").Figure(
            figsize=size or (2.5 + 4 * columns, 1 + 3.3 * rows), layout="constrained"
        )
        yield drawing, list(drawing.subplots(rows, columns, squeeze=False, **grid).flat)
        image = io.BytesIO()
        drawing.savefig(image, format=path.suffix[1:])
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, image.getvalue())


def error_curve(
    axes: Any, xs: Sequence[float], counts: Sequence[tuple[int, int]], **style: Any
) -> None:
    """Error rates from (errors, packets), on a log axis, with 95% intervals.

    A log axis has no zero, so a point with no error is a hollow triangle at half an error. Its
    bar ends at the interval's top, and dots join it to its neighbours. ERROR_KEY says so.
    """
    nan = float("nan")
    places = [max(errors, 0.5) / packets for errors, packets in counts]
    rates = [errors / packets if errors else nan for errors, packets in counts]
    lows, highs = zip(*(confidence_interval(*count) for count in counts), strict=True)
    axes.set_yscale("log")
    axes.set_ylabel("error rate")
    (line,) = axes.plot(xs, rates, **{"marker": "o"} | style)
    colour = line.get_color()
    if line.get_linestyle() != "None":
        axes.plot(xs, places, ":", color=colour, linewidth=1)
    bottoms = [low or place for low, place in zip(lows, places, strict=True)]
    axes.vlines(xs, bottoms, highs, color=colour, linewidth=1, alpha=0.6)
    zeros = [nan if low else place for low, place in zip(lows, places, strict=True)]
    axes.plot(xs, zeros, "v", color=colour, markerfacecolor="white", markersize=7)
