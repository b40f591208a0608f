"""`ncee bench accuracy`."""

import argparse
import logging
import os
from pathlib import Path

from ncee_tools import console, sizes
from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery import user_algorithm
from rsu_decoder.recovery.greedy.methods import MAX_BRANCHES
from testbed.benches.accuracy.curves import BENCH_ALGORITHMS, SIGNATURES, Sweep
from testbed.benches.accuracy.figures import CURVE_FIGURES, FIGURES, OPEN_FIGURES, AccuracyBench
from testbed.benches.accuracy.tables import tables

EXAMPLE = """\
ncee bench accuracy
ncee bench accuracy --figure greedy,l1 --packets 10000
ncee bench accuracy --nodes 20 --max-hops 5 --symbols 16,24 --algorithm pl-omp --list-size 2,4
ncee bench accuracy --algorithm mine.py:beam --export cases"""

_MAX_JOBS = 61  # what Windows allows a pool
_MAX_PANELS = 16  # of one plot
_USERS = {
    "list_size": ("l-omp", "pl-omp", "l-gomp"),
    "picks": ("gomp", "l-gomp"),
    "pool": ("l-gomp",),
}

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--figure", type=console.names(FIGURES), help=f"any of {','.join(FIGURES)} (default: all)")
    add(
        "--packets",
        type=console.whole(1, 10**7),
        default=200,
        metavar="N",
        help="for each point (default: 200; the paper has 10000)",
    )
    add("--out", type=Path, default=Path("results"), metavar="FOLDER", help="default: results")
    add("--export", type=Path, metavar="FOLDER", help="save the matrices and packets for MATLAB")
    add("--seed", type=console.seed, default=0, metavar="K", help="default: 0")
    add("--jobs", type=console.whole(1, _MAX_JOBS), metavar="N", help="default: one a core")
    add("--json", action="store_true", help="print one object a line")
    add = parser.add_argument_group(
        "your own sweep, in place of the figures (separate values with commas)"
    ).add_argument
    sizes.add_sweep_flags(add, symbols_default="8,12,...,32")
    add("--list-size", type=console.whole_numbers(1, MAX_BRANCHES), metavar="L", help="default: 3")
    add(
        "--picks",
        type=console.whole_numbers(1, MAX_BRANCHES),
        metavar="V",
        help="gomp, l-gomp (default: 2)",
    )
    add(
        "--pool",
        type=console.whole_numbers(1, MAX_BRANCHES),
        metavar="W",
        help="l-gomp (default: set by L)",
    )
    add(
        "--algorithm",
        type=console.algorithms(BENCH_ALGORITHMS),
        action="extend",
        default=[],
        metavar="A",
        help=f"any of {','.join(BENCH_ALGORITHMS)} (default: the greedy ones); add your own "
        f"to them, or to a --figure, as {user_algorithm.SPELLING}",
    )
    add("--signatures", choices=SIGNATURES, type=str.lower, help="default: gaussian")


def run(args: argparse.Namespace) -> None:
    named = list(dict.fromkeys(args.algorithm))
    own = list(filter(user_algorithm.is_user_algorithm, named))
    sweep = _sweep(args, [name for name in named if name not in own])
    if sweep and args.figure:
        raise InputError("the figures have fixed sizes; leave --figure out to sweep your own")
    if own and not args.figure:
        sweep = sweep or Sweep()
    for flag, figures in (("algorithm", OPEN_FIGURES), ("export", CURVE_FIGURES)):
        if getattr(args, flag) and args.figure and not {*args.figure} & {*figures}:
            raise InputError(f"--{flag} is for --figure {', '.join(figures)}; leave one out")
    for name in own:
        user_algorithm.load(name)  # a mistake shows now, and not in a worker
    jobs = args.jobs or _cores()
    bench = AccuracyBench(args.out, args.packets, args.seed, jobs, own, args.export)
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


def _sweep(args: argparse.Namespace, algorithms: list[str]) -> Sweep | None:
    given = {
        "symbols": args.symbols,
        "algorithms": algorithms,
        "list_sizes": args.list_size,
        "picks": args.picks,
        "pools": args.pool,
        "signatures": args.signatures,
    }
    pairs = list(dict.fromkeys(size[:2] for size in sizes.swept(args)))
    if not (pairs or any(given.values())):
        return None
    if len(pairs) > _MAX_PANELS:
        raise InputError(f"a plot holds {_MAX_PANELS} pairs of --nodes and --max-hops; split it")
    sweep = Sweep(pairs or Sweep.sizes, **{name: value for name, value in given.items() if value})
    for flag, users in _USERS.items():
        if getattr(args, flag) and not set(users) & set(sweep.algorithms):
            raise InputError(
                f"--{flag.replace('_', '-')} is for --algorithm {' or '.join(users)}; leave it out"
            )
    return sweep


def _cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")  # a container may have fewer than the machine
    return min(_MAX_JOBS, len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1)
