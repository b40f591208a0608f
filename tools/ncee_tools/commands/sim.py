"""`ncee sim`."""

import argparse
import contextlib
import json
import logging
import os
from functools import partial
from pathlib import Path

from ncee_tools import console, daemon_flags
from ncee_tools.simulation import scenarios
from ncee_tools.simulation.run import run_and_report
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.waiting import wait_until_interrupted
from rsu_decoder.network.network import Network
from testbed.topology.track import MAX_DURATION_S

EXAMPLE = """\
ncee sim net --paths paths.txt --capture run.bin
ncee sim net --links links.csv --off 7@120 --quiet
ncee sim net --mobility city.ns2 --range 800 --rsu 2330,1510 --web
ncee sim net --serve --blank"""

_FILES = ("summary", "packets", "pcap")
_OUTPUT = ("json", "quiet", "capture", "web", "algorithm", "list_size", *_FILES)
_RADIO = ("channel", "transmit", "hide_failures", "eagain")
_LINKS = ("root", "undirected", "nearest", "pdr")
_RUN = (*_OUTPUT, *_RADIO, "speed", "attack", "assume")
_ROUTED = (*_RUN, "duration", "interval", "settle", "off", "clock")
# The first of these flags that is given decides which others mean anything.
_MODES = {
    "serve": (*_LINKS, *_RADIO, "links", "blank", "json"),
    "paths": (*_RUN, "pdr"),
    "links": (*_ROUTED, *_LINKS),
    "mobility": (*_ROUTED, "range", "rsu", "pdr", "presence"),
}
_seconds = console.number(0, MAX_DURATION_S)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="the network's folder")
    add = parser.add_argument_group("what to run").add_argument
    add("--paths", type=Path, metavar="FILE", help="one packet along each line, such as 3 2 0")
    add("--serve", action="store_true", help="only the radios, each on a pty; may take --links")
    add("--blank", action="store_true", help="serve radios as from the factory")
    scenarios.add_topology_flags(add)
    add = parser.add_argument_group("the scenario").add_argument
    repeat = partial(add, action="append", default=[])
    repeat(
        "--clock",
        type=console.number(-1e10, 1e10),
        metavar="S",
        help="how far an RSU's clock is ahead; once for each of several",
    )
    add(
        "--duration",
        type=console.number(1, MAX_DURATION_S),
        metavar="S",
        help="of the run, in virtual time",
    )
    add(
        "--interval",
        type=console.number(0.01, 86400),
        metavar="S",
        help="between a node's packets (default: 10)",
    )
    add(
        "--settle",
        type=_seconds,
        metavar="S",
        help="time for routes to form before nodes send (links: 60, vehicles: 0)",
    )
    repeat("--off", type=_off, metavar="NODE@S", help="switch off a node, or rsu1, rsu2, ...")
    repeat(
        "--attack",
        metavar="NODE:KIND[:SHARE]",
        help="make a relay skip, rewrite, alter, replay or drop all packets, or a share of them",
    )
    add("--seed", type=console.seed, default=0, metavar="K", help="default: 0")
    add(
        "--speed",
        type=console.number(0.01, 1e6),
        metavar="X",
        help="run at most X times as fast as real time",
    )
    add(
        "--interpreter",
        choices=("auto", "micropython", "cpython"),
        type=str.lower,
        default="auto",
        help="auto takes MicroPython unless there is none, or the run is long or dense",
    )
    scenarios.add_radio_flags(parser.add_argument_group("the radio model").add_argument)
    daemon_flags.add_output_flags(parser)
    daemon_flags.add_algorithm_flags(parser)
    add_file = partial(parser.add_argument, type=Path, metavar="FILE")
    add_file("--summary", help="write the tally as JSON")
    add_file(
        "--packets", help="write a row of CSV for each packet: its latency, or where it was lost"
    )
    add_file("--pcap", help="write every frame on the air, for Wireshark")


def run(args: argparse.Namespace) -> None:
    _check_flags(args)
    _check_files_differ(args)
    network = Network.open(args.net)
    if args.serve:
        return _serve(network, args)
    for flag in _FILES:
        if path := getattr(args, flag):
            _check_output_file(path, f"--{flag}", network)
    return run_and_report(network, scenarios.planned_run(network, args), args)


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
    for flag in ("paths", "links", "mobility", "capture", *_FILES):
        path = getattr(args, flag)
        if path and (first := flags.setdefault(os.path.realpath(path), flag)) != flag:
            raise InputError(f"{path} is the file of --{first}; give --{flag} a file of its own")


def _check_output_file(path: Path, flag: str, network: Network) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write {path}; give {flag} a file in a folder that exists")
    network.check_not_its_own(path, flag)


def _serve(network: Network, args: argparse.Namespace) -> None:
    from testbed.virtual_xbee.serve import serve_radios

    links = scenarios.link_file(network, args).table.links if args.links else None
    micropython = scenarios.interpreter(args.interpreter)
    if network.settings.node.downlink and not args.blank:
        network = network.with_update_secret()
    radios = serve_radios(
        network,
        blank=args.blank,
        links=links,
        seed=args.seed,
        micropython=micropython,
        radio_model=scenarios.radio_model(args),
    )
    with radios as ports, contextlib.suppress(KeyboardInterrupt):
        print(json.dumps({"ports": ports}), flush=True)
        name = "MicroPython" if micropython else "CPython"
        logging.getLogger(__name__).info("%d virtual radios run %s until Ctrl-C", len(ports), name)
        wait_until_interrupted()


def _off(text: str) -> tuple[str, float]:
    node, _, time_s = text.rpartition("@")
    if not node:
        raise argparse.ArgumentTypeError(f"{text!r} is not a node and a time, like 7@120")
    return node, _seconds(time_s)
