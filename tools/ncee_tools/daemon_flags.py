"""The flags of the commands that decode packets, and what they open."""

import argparse
import gc
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from ncee_tools import console
from rsu_decoder.network.daemon_settings import DEFAULT_WEB, broker_url, web_address
from rsu_decoder.recovery.algorithms import ALGORITHMS
from rsu_decoder.recovery.greedy.methods import MAX_BRANCHES

if TYPE_CHECKING:
    from rsu_decoder.daemon.sink import Outputs
    from rsu_decoder.network.network import Network


def add_output_flags(parser: argparse.ArgumentParser, *, capture: bool = True) -> None:
    """--json, --quiet, --capture and --web."""
    style = parser.add_mutually_exclusive_group()
    style.add_argument("--json", action="store_true", help="print records, one object a line")
    style.add_argument("--quiet", action="store_true", help="print no line for each packet")
    add = parser.add_argument
    if capture:
        add(
            "--capture",
            type=Path,
            metavar="FILE",
            help="keep the raw serial bytes, for ncee decode",
        )
    add(
        "--web",
        nargs="?",
        const=DEFAULT_WEB,
        type=console.checked(web_address),
        metavar="[HOST:]PORT",
        help=f"serve the live map, /metrics and /health (default: {DEFAULT_WEB})",
    )


def add_mqtt_flag(parser: argparse.ArgumentParser, verb: str = "publish to") -> None:
    parser.add_argument(
        "--mqtt",
        type=console.checked(broker_url),
        metavar="URL",
        help=f"{verb} mqtt[s]://HOST[:PORT]",
    )


def add_algorithm_flags(parser: argparse.ArgumentParser, purpose: str = "") -> None:
    """--algorithm and --list-size; None leaves each to network.toml."""
    add = parser.add_argument
    default = "default: exact, or as in network.toml"
    add("--algorithm", choices=ALGORITHMS, type=str.lower, help=purpose or default)
    add("--list-size", type=console.whole(1, MAX_BRANCHES), metavar="L", help="l-omp, pl-omp")


def outputs(args: argparse.Namespace, network: "Network | None" = None) -> "Outputs":
    """Given a network, its settings fill in for flags. A simulation must not use those."""
    from rsu_decoder.daemon.sink import Outputs

    return Outputs(
        console=None if args.quiet else "json" if args.json else "text",
        web=args.web or (network.settings.rsu.web if network else None),
        mqtt=getattr(args, "mqtt", None) or (network.settings.mqtt.url if network else None),
    )


def capture_file(
    args: argparse.Namespace, network: "Network", *, append: bool = False
) -> AbstractContextManager[BinaryIO | None]:
    from rsu_decoder.daemon.capture import create_capture

    path: Path | None = args.capture
    if path is None:
        return nullcontext()
    network.check_not_its_own(path, "--capture")
    return create_capture(path, append=append)


def calm_garbage_collector() -> None:
    """For a process that has started up. By default it sweeps many times within one batch."""
    gc.freeze()
    gc.set_threshold(20_000)
