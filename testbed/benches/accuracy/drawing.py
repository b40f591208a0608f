"""The accuracy bench's plots, drawn from its rows alone."""

from collections.abc import Sequence
from itertools import cycle
from math import ceil, sqrt
from pathlib import Path
from typing import Any

from testbed.benches import plots
from testbed.benches.accuracy.cost import FIXED_HOPS, FIXED_LIST_SIZE
from testbed.benches.results import Row

_LOOKS = {
    "omp": ("OMP", plots.GREY, "o"),
    "l-omp": ("L-OMP", plots.GREEN, "s"),
    "pl-omp": ("PL-OMP", plots.RED, "D"),
    "gomp": ("gOMP", plots.ORANGE, "^"),
    "l-gomp": ("L-gOMP", plots.BLUE, "P"),
    "l1-signed": ("l1, plain", plots.SKY, "X"),
    "l1": ("l1, x ≥ 0", plots.PURPLE, "*"),
    "exact": ("exact", plots.BLACK, "o"),
    "scikit-learn": ("scikit-learn's OMP", plots.SKY, "o"),
}
_USER_LOOKS = (("#882255", "h"), ("#332288", ">"), ("#999933", "<"), ("#44AA99", "p"))
_MAX_NAME_CHARS = 24
_KINDS = {"gaussian": "Gaussian signatures", "binary": "0/1 signatures"}
_LINES = ("-", "--", "-.")
_MARKERS = "os^DP*X<>hp"  # with the lines, tells 33 sizes of one algorithm apart
_LETTERS = {"list_size": "L", "picks": "v", "pool": "w"}


def grouped(rows: Sequence[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def curve_name(row: Row) -> str:
    sizes = (f"{letter}={row[key]}" for key, letter in _LETTERS.items() if row[key])
    return " ".join([_looks([row])[row["algorithm"]][0], *sizes])


def _looks(rows: Sequence[Row]) -> dict[str, tuple[str, str, str]]:
    """With a name, a colour and a marker for each of the user's algorithms too."""
    own = (name for (name,) in grouped(rows, "algorithm") if name not in _LOOKS)
    return _LOOKS | {name: (_shortened(name), *look) for name, look in zip(own, cycle(_USER_LOOKS))}


def _shortened(name: str) -> str:
    """A long path would squeeze the plot. The CSV files have all of it."""
    return name if len(name) <= _MAX_NAME_CHARS else Path(name).name


def draw_curves(path: Path, rows: Sequence[Row]) -> None:
    panels = grouped(rows, "nodes", "hops")
    columns = ceil(sqrt(len(panels)))
    with plots.figure(path, ceil(len(panels) / columns), columns, sharey=True) as (figure, grid):
        for axes, ((nodes, hops), panel) in zip(grid, panels.items(), strict=False):
            for (algorithm,), family in grouped(panel, "algorithm").items():
                _, colour, marker = _looks(rows)[algorithm]
                curves = grouped(family, *_LETTERS).values()
                markers = _MARKERS if len(curves) > 1 else marker
                for curve, mark, line in zip(curves, cycle(markers), cycle(_LINES)):
                    style = {"color": colour, "marker": mark, "linestyle": line}
                    _curve(axes, curve, "symbols", label=curve_name(curve[0]), **style)
            axes.set(title=f"n = {nodes}, h = {hops}", xlabel="symbols m")
        for axes in grid[len(panels) :]:
            axes.set_visible(False)
        _finish(figure, grid, columns, _KINDS[rows[0]["signatures"]], rows[0]["packets"])


def draw_schemes(path: Path, rows: Sequence[Row]) -> None:
    panels = grouped([row for row in rows if row["scheme"] != "list"], "mean_bits")
    (listed,) = (row for row in rows if row["scheme"] == "list")
    with plots.figure(path, 2, 2, sharey=True) as (figure, grid):
        for axes, ((bits,), panel) in zip(grid, panels.items(), strict=True):
            curves = grouped(panel, "algorithm")
            contained, equal = curves["contained",], curves["equal",]
            _curve(axes, contained, "hashes", label="Bloom: path inside filter", color=plots.ORANGE)
            _curve(axes, equal, "hashes", label="Bloom: path equals filter", color=plots.RED)
            others = {
                "L-gOMP": (curves["l-gomp",][0], "NCEE with L-gOMP", plots.BLUE),
                "exact": (curves["exact",][0], "NCEE with exact", plots.BLACK),
                "list": (listed, f"list ({listed['mean_bits']:g} bits)", plots.GREEN),
            }
            hashes = [row["hashes"] for row in equal]
            places = [hashes[-1] + 1.5 * (index + 1) for index in range(len(others))]
            for place, (row, label, colour) in zip(places, others.values(), strict=True):
                counts = [(row["errors"], row["packets"])]
                plots.error_curve(axes, [place], counts, label=label, color=colour, linestyle="")
            axes.set_xticks([*hashes, *places], [*map(str, hashes), *others], fontsize=8)
            symbols = curves["exact",][0]["symbols"]
            axes.set_title(f"{bits:g} bits a hop (m = {symbols})")
            axes.set_xlabel("Bloom's hashes k", x=0.33)
        title = f"Equal mean field size, n = {listed['nodes']}, h = {listed['hops']}"
        _finish(figure, grid, 2, title, listed["packets"])


def draw_cost(path: Path, rows: Sequence[Row]) -> None:
    cuts = (
        ("list_size", "list size L", "hops", FIXED_HOPS, "h"),
        ("hops", "hops h", "list_size", FIXED_LIST_SIZE, "L"),
    )
    with plots.figure(path, 2, 2, size=(9, 6.5), sharex="col", sharey="row") as (figure, grid):
        for column, (x, x_name, fixed, value, letter) in enumerate(cuts):
            counted, timed = grid[column::2]
            curves = grouped([row for row in rows if row[fixed] == value], "algorithm")
            xs = _column(curves["l-omp",], x)
            for (algorithm,), curve in curves.items():
                name, colour, marker = _LOOKS[algorithm]
                style = {"color": colour, "marker": marker}
                counted.plot(xs, _column(curve, "operations"), label=name, **style)
                timed.plot(xs, _column(curve, "median_us"), **style)
                timed.vlines(xs, _column(curve, "ci_low_us"), _column(curve, "ci_high_us"), colour)
            pairs = zip(curves["l-omp",], curves["pl-omp",], strict=True)
            saved = [more["operations"] - fewer["operations"] for more, fewer in pairs]
            counted.plot(xs, saved, ":", color=plots.BLACK, label="difference")
            counted.set(yscale="log", title=f"{letter} = {value}")
            counted.set_ylabel("worst-case operations (the paper's)")
            timed.set(yscale="log", xlabel=x_name, ylabel="measured µs a packet (median)")
        grid[0].legend()
        figure.suptitle(f"Cost of recovery, n = {rows[0]['nodes']}, m = {rows[0]['symbols']}")


def draw_speed(path: Path, rows: Sequence[Row]) -> None:
    panels = grouped(rows, "signatures")
    with plots.figure(path, 1, len(panels), size=(9, 3.2), sharex=True, sharey=True) as drawn:
        figure, grid = drawn
        for axes, ((signatures,), panel) in zip(grid, panels.items(), strict=True):
            names, colours, _ = zip(*(_looks(rows)[row["algorithm"]] for row in panel), strict=True)
            axes.barh(names, _column(panel, "median_us"), color=colours, height=0.6)
            axes.hlines(names, _column(panel, "ci_low_us"), _column(panel, "ci_high_us"), "k")
            for name, row in zip(names, panel, strict=True):
                axes.text(row["ci_high_us"], name, f" {row['ratio']:.2f}×", va="center")
            axes.set(title=_KINDS[signatures], xlabel="µs a packet (median)", xmargin=0.2)
        grid[0].invert_yaxis()
        figure.suptitle("n = {nodes}, h = {hops}, m = {symbols}".format_map(rows[0]))


def _column(rows: Sequence[Row], key: str) -> list[Any]:
    return [row[key] for row in rows]


def _curve(axes: Any, rows: Sequence[Row], x: str, **style: Any) -> None:
    xs = _column(rows, x)
    plots.error_curve(axes, xs, [(row["errors"], row["packets"]) for row in rows], **style)
    axes.set_xticks(xs[:: ceil(len(xs) / 12)])


def _finish(figure: Any, grid: Sequence[Any], columns: int, title: str, packets: int) -> None:
    for index, axes in enumerate(grid):
        if index % columns:
            axes.set_ylabel("")
    grid[0].set_ylim(min(0.05, 0.3 / packets), 1.4)
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(f"{title}, {packets:,} packets a point")
    figure.supxlabel(plots.ERROR_KEY, fontsize=9, color="#555555")
