"""The accuracy bench's rows as tables for a terminal. The CSV files have every column."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from testbed.benches.accuracy.drawing import curve_name, grouped
from testbed.benches.results import Row


class Table(NamedTuple):
    title: str
    heads: list[str]
    lines: list[list[object]]


def tables(figure: str, rows: Sequence[Row]) -> Iterator[Table]:
    return {"schemes": _schemes, "cost": _cost, "speed": _speed}.get(figure, _curves)(rows)


def _rate(row: Row) -> str:
    """With as many decimals as one error needs to show."""
    return f"{row['error_rate']:.{max(3, len(str(row['packets'] - 1)))}f}"


def _curves(rows: Sequence[Row]) -> Iterator[Table]:
    for (nodes, hops), panel in grouped(rows, "nodes", "hops").items():
        curves = grouped(panel, "algorithm", "list_size", "picks", "pool").values()
        yield Table(
            f"Error rate at n={nodes}, h={hops}, {panel[0]['signatures']} signatures, "
            f"{panel[0]['packets']:,} packets a point",
            ["algorithm", *(f"m={symbols}" for (symbols,) in grouped(panel, "symbols"))],
            [[curve_name(curve[0]), *map(_rate, curve)] for curve in curves],
        )


def _schemes(rows: Sequence[Row]) -> Iterator[Table]:
    *sized, listed = rows
    lines: list[list[object]] = []
    for (scheme, algorithm, hashes), line in grouped(
        sized, "scheme", "algorithm", "hashes"
    ).items():
        lines.append(
            [f"{scheme} {algorithm}" + (f" k={hashes}" if hashes else ""), *map(_rate, line)]
        )
    sizes = grouped(sized, "mean_bits")
    lines.sort(key=lambda line: str(line[0]))
    lines.append([f"list ({listed['mean_bits']:g} bits)", *[_rate(listed)] * len(sizes)])
    yield Table(
        f"Error rate by mean field size at n={listed['nodes']}, h={listed['hops']}, "
        f"{listed['packets']:,} packets a point",
        ["scheme", *(f"{bits:g} bits" for (bits,) in sizes)],
        lines,
    )


def _cost(rows: Sequence[Row]) -> Iterator[Table]:
    yield Table(
        "Worst-case operations and median time at n={nodes}, m={symbols}".format_map(rows[0]),
        ["setting", "L-OMP ops", "PL-OMP ops", "L-OMP us", "PL-OMP us"],
        [
            [
                f"h={hops} L={size}",
                *(f"{row[key]:,}" for key in ("operations", "median_us") for row in pair),
            ]
            for (hops, size), pair in grouped(rows, "hops", "list_size").items()
        ],
    )


def _speed(rows: Sequence[Row]) -> Iterator[Table]:
    for (signatures,), panel in grouped(rows, "signatures").items():
        size = "n={nodes}, h={hops}, m={symbols}".format_map(panel[0])
        yield Table(
            f"Time a packet at {size}, {signatures} signatures",
            ["algorithm", "median us", "ratio"],
            [[row["algorithm"], row["median_us"], f"{row['ratio']:.2f}"] for row in panel],
        )
