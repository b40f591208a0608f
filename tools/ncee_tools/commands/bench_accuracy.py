"""`ncee bench accuracy`."""

import argparse
import logging
import os
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path

from ncee_tools import console
from rsu_decoder.codebook_design.choose import MAX_SYMBOLS
from rsu_decoder.common.errors import InputError
from rsu_decoder.network.settings import MAX_HOPS, MAX_NODES
from rsu_decoder.recovery.greedy.methods import MAX_BRANCHES
from testbed.benches.accuracy.curves import BENCH_ALGORITHMS, SIGNATURES, Sweep
from testbed.benches.accuracy.figures import FIGURES, AccuracyBench
from testbed.benches.accuracy.tables import tables

EXAMPLE = """\
ncee bench accuracy
ncee bench accuracy --figure greedy,l1 --packets 10000
ncee bench accuracy --nodes 20 --hops 5 --symbols 16,24,32 --algorithm pl-omp --list-size 2,4"""

_MAX_JOBS = 61  # what Windows allows a pool
_MAX_PANELS = 16  # of one plot
_MAX_VALUES = 64
_USERS = {
    "list_size": ("l-omp", "pl-omp", "l-gomp"),
    "picks": ("gomp", "l-gomp"),
    "pool": ("l-gomp",),
}

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--figure", type=_names(FIGURES), help=f"any of {','.join(FIGURES)} (default: all)")
    add(
        "--packets",
        type=console.whole(1, 10**7),
        default=200,
        metavar="N",
        help="for each point (default: 200; the paper has 10000)",
    )
    add("--out", type=Path, default=Path("results"), metavar="FOLDER", help="default: results")
    add("--seed", type=console.seed, default=0, metavar="K", help="default: 0")
    add("--jobs", type=console.whole(1, _MAX_JOBS), metavar="N", help="default: one a core")
    add("--json", action="store_true", help="print one object a line")
    add = parser.add_argument_group(
        "your own sweep, in place of the figures (separate values with commas)"
    ).add_argument
    add("--nodes", type=_numbers(2, MAX_NODES), metavar="N", help="with the RSU (default: 15)")
    add("--hops", type=_numbers(1, MAX_HOPS), metavar="H", help="default: 4")
    add("--symbols", type=_numbers(1, MAX_SYMBOLS), metavar="M", help="default: 8,12,...,32")
    add("--list-size", type=_numbers(1, MAX_BRANCHES), metavar="L", help="default: 3")
    add("--picks", type=_numbers(1, MAX_BRANCHES), metavar="V", help="gomp, l-gomp (default: 2)")
    add("--pool", type=_numbers(1, MAX_BRANCHES), metavar="W", help="l-gomp (default: set by L)")
    add(
        "--algorithm",
        type=_names(BENCH_ALGORITHMS),
        metavar="A",
        help=f"any of {','.join(BENCH_ALGORITHMS)} (default: the greedy ones)",
    )
    add("--signatures", choices=SIGNATURES, type=str.lower, help="default: gaussian")


def run(args: argparse.Namespace) -> None:
    sweep = _sweep(args)
    if sweep and args.figure:
        raise InputError("the figures have fixed sizes; leave --figure out to sweep your own")
    bench = AccuracyBench(args.out, args.packets, args.seed, args.jobs or _cores())
    for figure in ["sweep"] if sweep else args.figure or FIGURES:
        with console.progress() as progress:
            rows = bench.run(figure, progress, sweep)
        if args.json:
            console.print_json({"figure": figure} | row for row in rows)
            continue
        for table in tables(figure, rows):
            print(table.title)
            console.print_table(table.heads, table.lines)
            print(flush=True)
    _log.info("CSV files and plots are in %s", args.out)


def _sweep(args: argparse.Namespace) -> Sweep | None:
    given = {
        "symbols": args.symbols,
        "algorithms": args.algorithm,
        "list_sizes": args.list_size,
        "picks": args.picks,
        "pools": args.pool,
        "signatures": args.signatures,
    }
    if not (args.nodes or args.hops or any(given.values())):
        return None
    ((nodes, hops),) = Sweep.sizes
    sizes = list(product(args.nodes or [nodes], args.hops or [hops]))
    if len(sizes) > _MAX_PANELS:
        raise InputError(f"a plot holds {_MAX_PANELS} pairs of --nodes and --hops; split the sweep")
    sweep = Sweep(sizes, **{name: value for name, value in given.items() if value})
    for flag, users in _USERS.items():
        if getattr(args, flag) and not set(users) & set(sweep.algorithms):
            raise InputError(
                f"--{flag.replace('_', '-')} is for --algorithm {' or '.join(users)}; leave it out"
            )
    return sweep


def _cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")  # a container may have fewer than the machine
    return min(_MAX_JOBS, len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1)


def _words(text: str) -> list[str]:
    words = text.lower().replace(",", " ").split()
    if not 0 < len(words) <= _MAX_VALUES:
        raise argparse.ArgumentTypeError(f"give 1 to {_MAX_VALUES} values, with commas between")
    return list(dict.fromkeys(words))


def _numbers(low: int, high: int) -> Callable[[str], list[int]]:
    return lambda text: sorted(set(map(console.whole(low, high), _words(text))))


def _names(known: Sequence[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        for word in _words(text):
            if word not in known:
                raise argparse.ArgumentTypeError(f"{word!r} is not one of {', '.join(known)}")
        return _words(text)

    return parse
