"""`ncee sim`."""

import argparse
import contextlib
import json
import logging
import os
from functools import partial
from pathlib import Path
from typing import Any

from ncee_tools import console, daemon_flags
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.common.waiting import wait_until_interrupted
from rsu_decoder.network.network import Network
from testbed.topology.track import MAX_DURATION_S

EXAMPLE = """\
ncee sim net --paths paths.txt --capture run.bin
ncee sim net --links links.csv --off 7@120 --quiet
ncee sim net --mobility city.ns2 --range 800 --rsu 2330,1510 --web
ncee sim net --serve --blank"""

_OUTPUT = ("json", "quiet", "capture", "web", "algorithm", "list_size", "summary")
_RUN = (*_OUTPUT, "speed", "attack", "hide_failures")
_ROUTED = (*_RUN, "duration", "interval", "settle", "off", "clock")
# The first of these flags that is given decides which others mean anything.
_MODES = {
    "serve": ("links", "root", "undirected", "pdr", "blank", "json"),
    "paths": (*_RUN, "pdr"),
    "links": (*_ROUTED, "root", "undirected", "pdr"),
    "mobility": (*_ROUTED, "range", "rsu", "pdr", "presence"),
}
_seconds = console.number(0, MAX_DURATION_S)
_metres = console.number(-1e9, 1e9)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="the network's folder")
    add = parser.add_argument_group("what to run").add_argument
    add("--paths", type=Path, metavar="FILE", help="one packet along each line, such as 3 2 0")
    add("--links", type=Path, metavar="FILE", help="route over a table, a log or a JSON graph")
    add("--mobility", type=Path, metavar="FILE", help="route among the vehicles of ns-2 or SUMO")
    add("--serve", action="store_true", help="only the radios, each on a pty; may take --links")
    add("--blank", action="store_true", help="serve radios as from the factory")
    add = parser.add_argument_group("the scenario").add_argument
    add("--root", metavar="NAME", help="the RSU among the file's nodes; the others get ids")
    add("--undirected", action="store_true", help="each row of --links means both directions")
    add(
        "--presence",
        choices=("auto", "events", "always"),
        type=str.lower,
        help="vehicles exist between their first and last event, or always (default: by the file)",
    )
    add("--range", type=console.number(0.001, 1e9), metavar="METRES", help="of a radio")
    repeat = partial(add, action="append", default=[])
    repeat(
        "--rsu", type=_place, metavar="X,Y", help="an RSU's place among the vehicles; repeatable"
    )
    repeat(
        "--clock",
        type=console.number(-1e10, 1e10),
        metavar="S",
        help="how far an RSU's clock is ahead; once for each of several",
    )
    add(
        "--pdr",
        type=console.number(0.01, 1),
        metavar="P",
        help="the chance that a frame arrives where the file has none (paths: 1, else 0.95)",
    )
    add("--duration", type=console.number(1, MAX_DURATION_S), metavar="S", help="in virtual time")
    add("--interval", type=console.number(0.01, 86400), metavar="S", help="a node's (default: 10)")
    add("--settle", type=_seconds, metavar="S", help="before sending (links: 60, vehicles: 0)")
    repeat("--off", type=_off, metavar="NODE@S", help="switch off a node, or rsu1, rsu2, ...")
    repeat(
        "--attack",
        metavar="NODE:KIND[:SHARE]",
        help="make a relay skip, rewrite, alter, replay or drop all packets, or a share of them",
    )
    add(
        "--hide-failures", action="store_true", help="radios that report no missing acknowledgement"
    )
    add("--seed", type=console.seed, default=0, metavar="K", help="default: 0")
    add("--speed", type=console.number(0.01, 1e6), metavar="X", help="times real time, at most")
    add(
        "--interpreter",
        choices=("auto", "micropython", "cpython"),
        type=str.lower,
        default="auto",
        help="auto takes MicroPython unless there is none, or the run is long or dense",
    )
    daemon_flags.add_output_flags(parser)
    daemon_flags.add_algorithm_flags(parser)
    parser.add_argument("--summary", type=Path, metavar="FILE", help="write the tally as JSON")


def run(args: argparse.Namespace) -> None:
    from ncee_tools.simulation.run import simulate
    from ncee_tools.simulation.scenarios import scenario

    _check_flags(args)
    _check_files_differ(args)
    network = Network.open(args.net)
    if args.serve:
        return _serve(network, args)
    if args.summary:
        _check_summary_file(args.summary, network)

    def keep(summary: dict[str, Any]) -> None:
        replace_file(args.summary, json.dumps(summary, indent=1).encode() + b"\n")

    return simulate(network, scenario(network, args), args, keep if args.summary else None)


def _check_flags(args: argparse.Namespace) -> None:
    mode = next((name for name in _MODES if getattr(args, name)), None)
    if mode is None:
        raise InputError("say what to run: --paths, --links, --mobility or --serve")
    for name in sorted({*_MODES, *sum(_MODES.values(), ())} - {mode, *_MODES[mode]}):
        value = getattr(args, name)
        if value is not None and value is not False and value != []:
            raise InputError(f"--{name.replace('_', '-')} does not go with --{mode}; leave one out")


def _check_files_differ(args: argparse.Namespace) -> None:
    """An output would replace the input, or the other output."""
    flags: dict[str, str] = {}
    for flag in ("paths", "links", "mobility", "capture", "summary"):
        path = getattr(args, flag)
        if path and (first := flags.setdefault(os.path.realpath(path), flag)) != flag:
            raise InputError(f"{path} is the file of --{first}; give --{flag} a file of its own")


def _check_summary_file(path: Path, network: Network) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}; give --summary a file in a folder that exists")
    network.check_not_its_own(path, "--summary")


def _serve(network: Network, args: argparse.Namespace) -> None:
    from ncee_tools.simulation.scenarios import interpreter, link_file
    from testbed.virtual_xbee.serve import serve_radios

    links = link_file(network, args).table.links if args.links else None
    micropython = interpreter(args.interpreter)
    radios = serve_radios(
        network, blank=args.blank, links=links, seed=args.seed, micropython=micropython
    )
    with radios as ports, contextlib.suppress(KeyboardInterrupt):
        print(json.dumps({"ports": ports}), flush=True)
        name = "MicroPython" if micropython else "CPython"
        logging.getLogger(__name__).info("%d virtual radios run %s until Ctrl-C", len(ports), name)
        wait_until_interrupted()


def _place(text: str) -> complex:
    x, comma, y = text.partition(",")
    if not comma:
        raise argparse.ArgumentTypeError(f"{text!r} is not a place like 2330,1510")
    return complex(_metres(x), _metres(y))


def _off(text: str) -> tuple[str, float]:
    node, _, time_s = text.rpartition("@")
    if not node:
        raise argparse.ArgumentTypeError(f"{text!r} is not a node and a time, like 7@120")
    return node, _seconds(time_s)
