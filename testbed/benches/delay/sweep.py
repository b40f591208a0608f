"""The delay bench over sizes of network, each with the symbols that `ncee init` tries first."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path

from rsu_decoder.common.progress import Progress, silent
from testbed.benches import plots
from testbed.benches.delay import report
from testbed.benches.delay.contenders import Contender, bench_network, contenders
from testbed.benches.delay.interpreter_targets import measure_wasm
from testbed.benches.delay.samples import Samples
from testbed.benches.results import Row
from testbed.benches.sizes import Size

SIZES = tuple(Size(*pair) for pair in (
    (5, 4), (6, 5), (9, 3), (9, 5), (12, 4), (15, 3), (15, 4), (15, 5), (15, 6), (20, 4), (30, 3),
    (30, 4), (30, 6), (50, 8), (100, 8), (255, 8),
))  # fmt: skip
_LINES = {
    "NCEE": plots.BLUE,
    "list": plots.GREEN,
    "chain": plots.PURPLE,
    "Bloom k=1": plots.RED,
    "Bloom as init": plots.ORANGE,
}


def sweep(
    sizes: Sequence[Size], rounds: int, seed: int, speed: float, progress: Progress
) -> Iterator[Row]:
    for done, size in enumerate(sizes):
        progress("measuring", done, len(sizes))
        network = bench_network(size, seed)
        samples = Samples()
        chosen = list(filter(_is_in_sweep, contenders(network)))
        measure_wasm(network, rounds, seed, samples, silent, chosen)
        for row in report.rows(network, "wasm32", samples, speed):
            yield row | {"symbols": size.ncee().symbols}


def table(rows: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    heads = ["nodes/hops", "symbols", "NCEE instr.", "Bloom k=1 × NCEE"]
    lines = []
    for size, by_name in _by_size(rows).items():
        ours, bloom = (by_name[name]["embed_instructions"] for name in ("NCEE", "Bloom k=1"))
        added = (f"{by_name[name]['added_us']:,.0f}" if name in by_name else "-" for name in _LINES)
        lines.append(
            [size, by_name["NCEE"]["symbols"], f"{ours:,.0f}", f"{bloom / ours:.1f}", *added]
        )
    return [*heads, *(f"{name} +µs" for name in _LINES)], lines


def draw(path: Path, rows: Sequence[Row]) -> None:
    sizes = _by_size(rows)
    panels = {
        "embed_instructions": "embedding, instructions a hop",
        "added_us": f"added to a hop, µs (modelled at {rows[0]['speed']:g} instructions a µs)",
    }
    with plots.figure(path, 2, 1, size=(10, 7.5), sharex=True) as (figure, grid):
        for axes, (key, title) in zip(grid, panels.items(), strict=True):
            for name, colour in _LINES.items():
                values = [size[name][key] if name in size else None for size in sizes.values()]
                axes.plot(list(sizes), values, "o-", color=colour, label=name)
            axes.set(title=title, ylim=(0, None))
        grid[1].set_xlabel("nodes/hops")
        figure.suptitle("32-bit MicroPython in WebAssembly, not a radio")
        figure.legend(*grid[0].get_legend_handles_labels(), loc="outside right center")


def _is_in_sweep(contender: Contender) -> bool:
    names = contender.names
    if names["scheme"] == "bloom":
        return contender.is_as_init or (names["hashes"], names["variant"]) == (1, "paper")
    return contender.seal == "off"


def _name(row: Row) -> str:
    if row["scheme"] == "bloom":
        return "Bloom as init" if row["variant"] == "as-init" else "Bloom k=1"
    return report.label(row)


def _by_size(rows: Sequence[Row]) -> dict[str, dict[str, Row]]:
    """By "nodes/hops", with the symbols too where those alone differ."""
    has_twins = len({(r["nodes"], r["hops"]) for r in rows}) < sum(
        r["scheme"] == "none" for r in rows
    )
    groups = groupby(rows, ("{0[nodes]}/{0[hops]}" + "/{0[symbols]}" * has_twins).format)
    return {size: {_name(row): row for row in group} for size, group in groups}
