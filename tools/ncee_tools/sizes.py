"""A network's size on the command line: its flags, the same in every command, and its summary."""

import argparse
import logging
from collections.abc import Callable, Sequence
from itertools import product

from ncee_tools import console
from rsu_decoder.codebook_design.choose import MAX_SYMBOLS
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count, series
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import MAX_HOPS, MAX_NODES
from testbed.benches.sizes import PAPER_SIZE, Size

_HOPS_FLAGS = "--max-hops", "--hops"
_MAX_SIZES = 64

_log = logging.getLogger(__name__)


def add_size_flags(add: Callable[..., object], nodes_help: str = "counting the RSU") -> None:
    """For a command that needs one size."""
    nodes, hops = console.whole(2, MAX_NODES), console.whole(1, MAX_HOPS)
    add("--nodes", type=nodes, required=True, metavar="N", help=nodes_help)
    add(*_HOPS_FLAGS, type=hops, required=True, metavar="H", help="hops of the longest path")


def add_sweep_flags(
    add: Callable[..., object], symbols_default: str = "as init", *, several: bool = True
) -> None:
    """For a bench. With `several`, each flag takes a list, and every combination is measured."""

    def values(low: int, high: int, letter: str) -> dict[str, object]:
        if several:
            return {"type": console.whole_numbers(low, high), "metavar": f"{letter},..."}
        return {"type": lambda text: [console.whole(low, high)(text)], "metavar": letter}

    add("--nodes", **values(2, MAX_NODES, "N"), help=f"with the RSU (default: {PAPER_SIZE.nodes})")
    add(*_HOPS_FLAGS, **values(1, MAX_HOPS, "H"), help=f"default: {PAPER_SIZE.hops}")
    add("--symbols", **values(1, MAX_SYMBOLS, "M"), help=f"default: {symbols_default}")


def swept(args: argparse.Namespace) -> list[Size]:
    """Empty if none of the flags was given."""
    lists = args.nodes, args.max_hops, args.symbols
    if not any(lists):
        return []
    given = product(*(values or [usual] for values, usual in zip(lists, PAPER_SIZE, strict=True)))
    sizes = [Size(*size) for size in given]
    possible = [size for size in sizes if size.hops < size.nodes]
    for nodes, hops in dict.fromkeys(size[:2] for size in sizes if size.hops >= size.nodes):
        problem = f"{nodes} nodes have no path of {hops} hops"
        if not possible:
            raise InputError(f"{problem}; use fewer hops")
        _log.warning("%s, so that size is left out", problem)
    if len({size[:2] for size in possible}) > _MAX_SIZES:
        raise InputError(f"over {_MAX_SIZES} pairs of --nodes and --max-hops; split the run")
    return possible


def from_words(words: Sequence[str]) -> Size:
    """For the short forms that `bench decode --size` and `bench delay --sweep` still accept."""
    if len(words) not in (2, 3):
        raise argparse.ArgumentTypeError("write a size as --nodes 15 --max-hops 4")
    nodes = console.whole(3, MAX_NODES)(words[0])
    hops = console.whole(1, min(MAX_HOPS, nodes - 1))(words[1])
    return Size(nodes, hops, *map(console.whole(1, MAX_SYMBOLS), words[2:]))


def print_summary(network: Network) -> None:
    settings, config, scheme = network.settings, network.shared_config, network.settings.scheme
    print(f"  size     {config.nodes} nodes with the RSU, up to {count(settings.max_hops, 'hop')}")
    print(f"  scheme   {scheme.name}: {scheme.describe(network.context)}")
    print(f"  field    {series(config.field_sizes)} bytes after each hop")
    print(f"  payload  up to {count(config.max_payload, 'byte')}")
    errors = scheme.errors(network.context)
    print(f"  errors   {errors.words}")
    if errors.loops:
        print(f"  loops    {errors.loops}")
