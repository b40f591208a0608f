"""`ncee bench decode`."""

import argparse
import re
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from ncee_tools import console, sizes
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count
from rsu_decoder.recovery import user_algorithm
from rsu_decoder.recovery.algorithms import ALGORITHMS
from testbed.benches.decode import chain
from testbed.benches.decode.bench import GARBAGE_PER_PACKET, SIZES, run_bench
from testbed.benches.decode.worker import PATHS
from testbed.benches.results import Row, check_writable
from testbed.benches.sizes import Size

EXAMPLE = """\
ncee bench decode
ncee bench decode --nodes 64 --max-hops 8 --symbols 48 --packets 500
ncee bench decode --nodes 15,30 --algorithm mine.py:beam --export cases
ncee bench decode --scheme chain --nodes 255 --max-hops 8"""

_HEADS = ("", "packets", "missed", "wrong", "median µs", "p99 µs", "vs sklearn", "MB")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scheme", choices=("ncee", "chain"), type=str.lower, default="ncee", help="default: ncee")
    add(
        "--algorithm",
        type=console.algorithms(ALGORITHMS),
        action="extend",
        default=[],
        metavar="A",
        help=f"measure these too; your own is {user_algorithm.SPELLING}",
    )
    add("--export", type=Path, metavar="FOLDER", help="save the matrices and packets for MATLAB")
    add(
        "--packets",
        type=console.whole(1, 100_000),
        default=2000,
        help=f"slow baselines get fewer, and garbage {GARBAGE_PER_PACKET} times as many "
        "(default: 2000)",
    )
    add("--seed", type=console.seed, default=0, help="default: 0")
    add("--json", action="store_true", help="one object for each row")
    add = parser.add_argument_group(
        "your own sizes, in place of five that take minutes"
    ).add_argument
    sizes.add_sweep_flags(add)
    add("--size", type=_size, action="append", default=[], help=argparse.SUPPRESS)


def run(args: argparse.Namespace) -> None:
    given = list(dict.fromkeys(args.size + sizes.swept(args)))
    if args.scheme == "chain":
        return _run_chain(args, given)
    algorithms = list(dict.fromkeys(args.algorithm))
    for name in filter(user_algorithm.is_user_algorithm, algorithms):
        user_algorithm.load(name)  # a mistake shows now, and not after minutes
    if args.export:
        check_writable(args.export, "--export")
    chosen = [size._replace(symbols=size.ncee().symbols) for size in given] or SIZES
    with console.progress() as progress:
        rows = list(run_bench(chosen, args.packets, args.seed, progress, algorithms, args.export))
    if args.json:
        console.print_json(rows)
        return
    for _, group in groupby(rows, lambda row: (row["nodes"], row["hops"], row["symbols"])):
        _print_size(list(group))
    print("No cache of answers is used, and the last relay is not given.")
    print("MB is the peak of a process that runs only that row.")


def _run_chain(args: argparse.Namespace, given: Sequence[Size]) -> None:
    for flag in ("algorithm", "export", "symbols"):
        if getattr(args, flag):
            raise InputError(f"--{flag} is for --scheme ncee; leave it out")
    rows: list[Row] = []
    with console.progress() as progress:
        for nodes, hops, *_ in given or chain.SIZES:
            progress(f"{nodes} nodes, {hops} hops", 0, 0)
            rows += chain.chain_rows(nodes, hops, args.packets, args.seed)
    if args.json:
        console.print_json(rows)
        return
    names = (
        "packets",
        "not_recovered",
        "wrong",
        "median_us",
        "p99_us",
        "max_steps",
        "budget_steps",
    )
    console.print_table(
        (*_HEADS[:6], "most hashes", "budget"),
        (
            [f"{r['nodes']}/{r['hops']}, {r['case']}", *(f"{r[n]:,.0f}" for n in names)]
            for r in rows
        ),
    )


def _size(text: str) -> Size:
    return sizes.from_words(re.split("[,/]", text))


def _print_size(rows: Sequence[Row]) -> None:
    first = rows[0]
    proof = "certified" if first["certified"] else "not certified"
    print(
        f"{first['nodes']} nodes, {count(first['hops'], 'hop')}, "
        f"{count(first['symbols'], 'symbol')}: {proof}, made in {first['design_s']} s"
    )
    console.print_table(_HEADS, map(_cells, rows))
    steps = max(row["max_steps"] or 0 for row in rows)
    if steps:
        print(f"The hardest packet took {steps:,} of the budget's {first['budget_steps']:,} steps.")
    print()


def _cells(row: Row) -> list[str]:
    ratio = row["time_vs_sklearn"]
    return [
        row["algorithm"] + ("" if row["case"] == PATHS else f" ({row['case']})"),
        *(f"{row[name]:,.0f}" for name in ("packets", "not_recovered", "wrong")),
        *(f"{row[name]:,.0f}" for name in ("median_us", "p99_us")),
        f"{ratio:.3g}×" if ratio < 100 else f"{ratio:,.0f}×",
        str(row["memory_mb"] or "-"),
    ]
