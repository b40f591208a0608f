"""`ncee bench latency`."""

import argparse
import logging
from dataclasses import replace
from math import inf
from pathlib import Path

from ncee_tools import console, sizes
from ncee_tools.simulation import scenarios
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import printable
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import Settings
from rsu_decoder.schemes import SCHEMES
from rsu_decoder.schemes.ncee import Ncee
from testbed.benches import latency, plots
from testbed.benches.results import check_writable, write_csv
from testbed.benches.sizes import PAPER_SIZE

EXAMPLE = """\
ncee bench latency --out results
ncee bench latency --nodes 50 --max-hops 8 --scheme ncee,chain --load 20,80
ncee bench latency net --links links.csv --transmit silent
ncee bench latency net --mobility city.ns2 --range 800 --rsu 2330,1510"""

_SETTLE_S = 60.0
_FILE_FLAGS = {
    "links": ("root", "undirected", "nearest", "pdr"),
    "mobility": ("range", "rsu", "presence", "pdr"),
}

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "net", nargs="?", type=Path, metavar="NET", help="take the size and settings of this folder"
    )
    sizes.add_sweep_flags(add, several=False)
    add("--scheme", type=console.names(SCHEMES), default=list(SCHEMES), help="default: all")
    add(
        "--load",
        type=console.whole_numbers(5, 2000),
        default=[],
        metavar="N,...",
        help="packets a second from all nodes together (default: up to saturation)",
    )
    packets, payload = console.whole(1, 100_000), console.whole(0, 100)
    add(
        "--packets",
        type=packets,
        default=1000,
        metavar="N",
        help="in each run, which lasts 5 s or more (default: 1000)",
    )
    add("--payload", type=payload, default=8, metavar="BYTES", help="default: 8")
    add("--seed", type=console.seed, default=0, metavar="K", help="default: 0")
    add("--out", type=Path, metavar="FOLDER", help="also write CSV files and a plot here")
    add("--json", action="store_true", help="one object for each row")
    where = "where the nodes are (default: --max-hops of them on a line; --nodes sizes the field)"
    scenarios.add_topology_flags(parser.add_argument_group(where).add_argument)
    scenarios.add_radio_flags(parser.add_argument_group("the radio model").add_argument)


def run(args: argparse.Namespace) -> None:
    _check_flags(args)
    settings, scenario = _settings(args), scenarios.common_scenario(args)
    if args.out:
        plots.require_matplotlib()
        check_writable(args.out)
    networks = latency.networks(settings, args.scheme, args.seed)
    network = next(iter(networks.values()))
    hops, file, end_s = network.settings.max_hops, args.links or args.mobility, None
    if file:
        topology, _, end_s = scenarios.read_topology(network, args)
    settle_s = min(_SETTLE_S, (end_s or inf) / 5)
    bench = latency.LatencyBench(
        networks,
        topology if file else latency.line(hops),
        replace(scenario, settle_s=settle_s, payload_bytes=args.payload),
        args.packets,
        end_s or inf,
    )
    title = (
        f"{file.name if file else 'A line'}, in a network of {settings.nodes} nodes and {hops} "
        f"hops. The firmware is real, and the times are modelled"
    )
    with console.progress() as progress:
        by_hops = bench.by_hops(progress)
        by_load = bench.by_load(args.load, by_hops, progress)
    if args.json:
        console.print_json(row | {"modelled": True} for row in by_hops + by_load)
    else:
        print(f"{printable(title)}: from node.send to the host's read.")
        for heading, rows in (("On a quiet channel", by_hops), ("Under load", by_load)):
            print(f"\n{heading}")
            heads, *lines = latency.table(rows)
            console.print_table(heads, lines, left=2)
        print("\nThe air floor is what a packet's frames and acknowledgements alone would take.")
    if args.out:
        write_csv(args.out / "latency.csv", by_hops + by_load)
        paths = (row | {"path": " ".join(map(str, row["path"]))} for row in bench.sent)
        write_csv(args.out / "latency-packets.csv", list(paths))
        latency.draw(args.out / "latency.png", by_hops + by_load, bench.sent, title)
        _log.info("CSV files and a plot are in %s", args.out)


def _check_flags(args: argparse.Namespace) -> None:
    if args.links and args.mobility:
        raise InputError("--links does not go with --mobility; leave one out")
    allowed = {flag for file, flags in _FILE_FLAGS.items() if getattr(args, file) for flag in flags}
    for file, flags in _FILE_FLAGS.items():
        for flag in flags:
            if getattr(args, flag) and flag not in allowed:
                raise InputError(f"--{flag} is for --{file}; give that, or leave it out")


def _settings(args: argparse.Namespace) -> Settings:
    given = sizes.swept(args)
    if args.net and given:
        raise InputError(f"{args.net} has a size of its own; leave NET or the size out")
    if args.net:
        return Network.open(args.net).settings
    (size,) = given or [PAPER_SIZE]
    return Settings(size.nodes, size.hops, scheme=Ncee(size.symbols))
