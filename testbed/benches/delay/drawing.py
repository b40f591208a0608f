"""The delay bench's plots."""

from pathlib import Path
from typing import Any

from rsu_decoder.common.progress import Progress
from rsu_decoder.network.network import Network
from rsu_decoder.schemes.bloom import VARIANTS
from rsu_decoder.schemes.idlist import IdList
from testbed.benches import plots
from testbed.benches.delay.contenders import Contender
from testbed.benches.delay.report import label, unit_of, whole_hop_us
from testbed.benches.error_counts import bloom_errors, list_errors, ncee_errors
from testbed.benches.results import Row

TARGETS = {
    "micropython": "MicroPython on the host, not a radio",
    "wasm32": "32-bit MicroPython in WebAssembly, not a radio",
    "virtual": "virtual radios: the host's processor, modelled air",
    "hardware": "radios on the RSU's port",
}
_PACKETS = 2000  # for each error rate
_UNITS = {"us": "µs", "instructions": "instructions"}
_COLOURS = {"ncee": plots.BLUE, "list": plots.GREEN, "none": plots.GREY}
_BLOOM_COLOURS = dict(zip(VARIANTS, (plots.RED, plots.ORANGE), strict=True))


def _colour(row: Row) -> str:
    return _COLOURS.get(row["scheme"]) or _BLOOM_COLOURS.get(row["variant"], plots.PURPLE)


def _title(row: Row) -> str:
    return f"n={row['nodes']}, h={row['hops']}; {TARGETS[row['target']]}"


def _bars(axes: Any, rows: list[Row], name: str) -> None:
    medians = [row[name] for row in rows]
    spread = [
        [row[name] - row[f"{name}_low"] for row in rows],
        [row[f"{name}_high"] - row[name] for row in rows],
    ]
    axes.barh(range(len(rows)), medians, xerr=spread, color=list(map(_colour, rows)))
    axes.plot([row[f"{name}_p99"] for row in rows], range(len(rows)), "|", color=plots.BLACK)
    axes.set_xlim(left=0)


def draw_costs(path: Path, rows: list[Row]) -> None:
    unit = unit_of(rows)
    has_share = "embed_share_of_hop" in rows[0]
    size = (12 if has_share else 9, 5.5)
    with plots.figure(path, 1, 2 + has_share, size=size, sharey=True) as (figure, axes):
        figure.suptitle(f"{_title(rows[0])}\nmedian with its 95% interval; the tick is p99")
        axes[0].set_yticks(range(len(rows)), list(map(label, rows)))
        axes[0].invert_yaxis()
        _bars(axes[0], rows, f"embed_{unit}")
        axes[0].set_xlabel(f"embedding, {_UNITS[unit]} a hop")
        _bars(axes[1], rows, f"step_{unit}")
        axes[1].set_xlabel(f"whole step, {_UNITS[unit]} a hop")
        for panel in axes:
            panel.locator_params("x", nbins=5)  # counts of six digits would run together
        if has_share:
            shares = [100 * row.get("embed_share_of_hop", 0) for row in rows]
            axes[2].barh(range(len(rows)), shares, color=list(map(_colour, rows)))
            hop_ms = (whole_hop_us(rows[0]) or 0) / 1000
            axes[2].set_xlabel(f"embedding, % of a whole hop of about {hop_ms:.1f} ms")


def _bloom_curve(
    axes: Any, rows: list[Row], cost: str, cover: bool, seed: int, progress: Progress
) -> None:
    first = rows[0]
    name = f"Bloom, {first['variant']}, path {'equals' if cover else 'inside'} filter"
    counts = []
    for done, row in enumerate(rows):
        progress(f"error rates of {name}", done, len(rows))
        shape = row["nodes"], row["hops"], row["bits"], row["hashes"], row["variant"]
        counts.append((bloom_errors(*shape, _PACKETS, seed, cover=cover), _PACKETS))
        if not cover and first["variant"] == "paper":
            place = row[cost], max(counts[-1][0], 1) / _PACKETS
            axes.annotate(f"k={row['hashes']}", place, (3, 6), textcoords="offset points", size=8)
    style = {"color": _colour(first), "label": name, "ls": "-" if cover else "--"}
    plots.error_curve(axes, [row[cost] for row in rows], counts, **style)


def draw_trade_off(
    path: Path, rows: list[Row], network: Network, seed: int, progress: Progress
) -> None:
    """Measured cost against the error rate of the same field, on paths over the whole network."""
    assert network.codebook
    unit = unit_of(rows)
    cost, hops = f"embed_{unit}", rows[0]["hops"]
    by_label = {label(row): row for row in rows}
    with plots.figure(path, size=(10, 5)) as (figure, (axes,)):
        sizes = f"NCEE's field averages {by_label['NCEE']['field_bytes']:.3g} bytes"
        axes.set_title(f"{_title(rows[0])}\n{sizes}, and Bloom's has {rows[-1]['bits'] // 8}")
        for variant in VARIANTS:
            blooms = [row for row in rows if row["hashes"] and row["variant"] == variant]
            for cover in (False, True):
                _bloom_curve(axes, blooms, cost, cover, seed, progress)
        progress("error rates of NCEE", 0, 0)
        for algorithm, name, colour in (
            ("l-gomp", "L-gOMP", plots.SKY),
            ("exact", "exact", plots.BLUE),
        ):
            errors = ncee_errors(network.codebook, hops, algorithm, _PACKETS, seed)
            name = f"NCEE, m={network.codebook.symbols}, {name}"
            at = [by_label["NCEE"][cost]]
            plots.error_curve(axes, at, [(errors, _PACKETS)], color=colour, label=name, ls="")
        listed = Contender(IdList.sized(network.settings.nodes, hops)).applied_to(network)
        errors = list_errors(listed.settings, _PACKETS, seed)
        at = [by_label["list"][cost]]
        plots.error_curve(axes, at, [(errors, _PACKETS)], color=plots.GREEN, label="list", ls="")
        axes.set_xlim(left=0)
        axes.set_xlabel(f"embedding, {_UNITS[unit]} a hop")
        figure.legend(loc="outside right center", title=f"{_PACKETS:,} packets a point")
        figure.supxlabel(plots.ERROR_KEY, size=9)
