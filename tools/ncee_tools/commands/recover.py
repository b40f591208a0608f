"""`ncee recover`."""

import argparse
import logging
from pathlib import Path
from typing import Any

from ncee_tools import console
from rsu_decoder.codebook.foreign import read_any_codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import printable
from rsu_decoder.inputs.cases import read_cases
from rsu_decoder.recovery.algorithms import ALGORITHMS, make_recoverer
from rsu_decoder.recovery.greedy.methods import MAX_BRANCHES
from rsu_decoder.recovery.result import Recoverer, Recovery
from rsu_decoder.recovery.user_algorithm import SPELLING, UserRecoverer, is_user_algorithm

EXAMPLE = """\
ncee recover codebook.npz cases.jsonl --algorithm pl-omp --list-size 4
ncee recover codebook.npz cases.jsonl --algorithm mine.py:beam"""

_ALGORITHMS_OF_FLAG = {"picks": ("gomp", "l-gomp"), "pool": ("l-gomp",), "gamma": ("omp",)}
_size = console.whole(1, MAX_BRANCHES)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "codebook",
        type=Path,
        metavar="CODEBOOK",
        help="an .npz, or the paper's A as .mat, .npy or CSV",
    )
    add("cases", type=Path, metavar="CASES.jsonl", help="source, hops and provenance on each line")
    add(
        "--algorithm",
        type=_algorithm,
        default="exact",
        metavar="A",
        help=f"{', '.join(ALGORITHMS)}, or your own as {SPELLING} (default: exact)",
    )
    add(
        "--list-size", type=_size, default=3, metavar="L", help="l-omp, pl-omp, l-gomp (default: 3)"
    )
    add("--picks", type=_size, metavar="V", help="gomp, l-gomp: columns an iteration (default: 2)")
    add("--pool", type=_size, metavar="W", help="l-gomp: columns to pick from (default: set by L)")
    add("--gamma", type=_ranks, metavar="A,B,...", help="omp: the rank to take in each iteration")


def run(args: argparse.Namespace) -> None:
    options = {flag: value for flag in _ALGORITHMS_OF_FLAG if (value := getattr(args, flag))}
    for flag in options:
        if args.algorithm not in _ALGORITHMS_OF_FLAG[flag]:
            users = " or ".join(_ALGORITHMS_OF_FLAG[flag])
            raise InputError(f"--{flag} is for --algorithm {users}; leave it out")
    codebook = read_any_codebook(args.codebook)
    recoverer: Recoverer
    if is_user_algorithm(args.algorithm):
        recoverer = UserRecoverer(args.algorithm, codebook)
    else:
        recoverer = make_recoverer(codebook, args.algorithm, list_size=args.list_size, **options)
    cases = read_cases(args.cases, codebook.nodes, codebook.symbols)
    if not cases:
        logging.getLogger(__name__).warning("%s holds no case", printable(str(args.cases)))
    console.print_json(
        _answer(recoverer.recover(case.source, case.hops, case.provenance)) for case in cases
    )


def _algorithm(text: str) -> str:
    first, *others = [text] if is_user_algorithm(text) else console.algorithms(ALGORITHMS)(text)
    if others:
        raise argparse.ArgumentTypeError("give one algorithm")
    return first


def _ranks(text: str) -> list[int]:
    return [_size(word) for word in text.split(",")]


def _answer(recovery: Recovery) -> dict[str, Any]:
    answer: dict[str, Any] = {"status": recovery.status, "path": recovery.path}
    if recovery.candidates:
        answer["candidates"] = recovery.candidates
    if recovery.detail:
        answer["detail"] = recovery.detail
    return answer
