"""`ncee bench decode`."""

import argparse
from collections.abc import Sequence
from itertools import groupby

from ncee_tools import console
from rsu_decoder.codebook_design.choose import MAX_SYMBOLS
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count
from rsu_decoder.network.settings import MAX_HOPS, MAX_NODES
from testbed.benches.decode import chain
from testbed.benches.decode.bench import GARBAGE_PER_PACKET, PATHS, SIZES, Row, Size, run_bench

EXAMPLE = (
    "ncee bench decode --size 64,8,48 --packets 500\nncee bench decode --scheme chain --size 255,8"
)

_HEADS = ("", "packets", "missed", "wrong", "median µs", "p99 µs", "vs sklearn", "MB")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scheme", choices=("ncee", "chain"), type=str.lower, default="ncee", help="default: ncee")
    add(
        "--size",
        type=_size,
        action="append",
        metavar="N,H,M",
        help="nodes, hops and, for ncee, symbols; repeatable (default: five sizes, in minutes)",
    )
    add(
        "--packets",
        type=console.whole(1, 100_000),
        default=2000,
        help=f"slow baselines get fewer, and garbage {GARBAGE_PER_PACKET} times as many "
        "(default: 2000)",
    )
    add("--seed", type=console.seed, default=0, help="default: 0")
    add("--json", action="store_true", help="one object for each row")


def run(args: argparse.Namespace) -> None:
    if args.scheme == "chain":
        return _run_chain(args)
    sizes = list(dict.fromkeys(args.size or SIZES))
    if not all(size.symbols for size in sizes):
        raise InputError("--size is nodes,hops,symbols for ncee, such as 15,4,10")
    with console.progress() as progress:
        rows = list(run_bench(sizes, args.packets, args.seed, progress))
    if args.json:
        console.print_json(rows)
        return
    for _, group in groupby(rows, lambda row: (row["nodes"], row["hops"], row["symbols"])):
        _print_size(list(group))
    print("No memo and no last relay. MB is the peak of a process that runs only that row.")


def _run_chain(args: argparse.Namespace) -> None:
    rows: list[Row] = []
    with console.progress() as progress:
        for nodes, hops, *_ in dict.fromkeys(args.size or chain.SIZES):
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
    words = text.split(",")
    if len(words) not in (2, 3):
        raise argparse.ArgumentTypeError(f"{text!r} is not nodes,hops,symbols, such as 15,4,10")
    nodes = console.whole(3, MAX_NODES)(words[0])
    hops = console.whole(1, min(MAX_HOPS, nodes - 1))(words[1])
    return Size(nodes, hops, console.whole(1, MAX_SYMBOLS)(words[2]) if words[2:] else 0)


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
