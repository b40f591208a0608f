"""`ncee init`."""

import argparse
import logging
import shlex
from dataclasses import fields
from pathlib import Path

from ncee_tools import console, sizes
from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.network.create import create_network
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import MAX_NODES, Settings
from rsu_decoder.schemes import SCHEMES
from testbed.scheme_comparison import most_nodes_for_field, why_chain_is_better

EXAMPLE = "ncee init net --nodes 15 --max-hops 4"

_FLAGS = [(name, field) for name, scheme in SCHEMES.items() for field in fields(scheme)]
_SMALL_PAYLOAD_BYTES = 16

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the folder to make")
    sizes.add_size_flags(add, "counting the RSU, and spare ids for the nodes that may come later")
    add("--scheme", choices=SCHEMES, type=str.lower, default="ncee", help="default: ncee")
    add("--seal", choices=wire.SEALS, type=str.lower, default="source", help="default: source")
    for scheme, field in _FLAGS:
        options = field.metadata["flag"] | {"help": f"{scheme}: {field.metadata['flag']['help']}"}
        add(_flag(field.name), type=console.checked(field.metadata["check"]), **options)
    add("--seed", type=console.seed, help="repeatable, for experiments: it gives away every secret")


def run(args: argparse.Namespace) -> None:
    settings = _settings(args)
    with console.progress() as progress:
        network = create_network(args.net, settings, args.seed, progress)
    print(f"Made {network.folder}")
    sizes.print_summary(network)
    net = shlex.quote(str(network.folder))
    _advise(network)
    print(f"Back the folder up: it holds the keys. Next: ncee flash {net} --rsu")
    _warn(network)
    if network.settings.max_hops < args.max_hops:
        log.warning(
            "--max-hops was lowered to %d, the longest path there can be, and growing keeps that. "
            "For longer paths later, give --nodes the size that the network may reach.",
            network.settings.max_hops,
        )


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _settings(args: argparse.Namespace) -> Settings:
    chosen = {}
    for scheme, field in _FLAGS:
        if (value := getattr(args, field.name)) is not None:
            if args.scheme != scheme:
                raise InputError(f"{_flag(field.name)} is for --scheme {scheme}; leave it out")
            chosen[field.name] = value
    if args.seal == "off" and SCHEMES[args.scheme].is_own_seal:
        raise InputError(f"the {args.scheme} scheme is its own seal; leave --seal out")
    hops = min(args.max_hops, args.nodes - 1)
    sized = SCHEMES[args.scheme].sized(args.nodes, hops, **chosen)
    return Settings(args.nodes, hops, scheme=sized, seal=args.seal)


def _warn(network: Network) -> None:
    if warning := network.settings.scheme.errors(network.context).warning:
        log.warning(warning)
    if network.shared_config.max_payload < _SMALL_PAYLOAD_BYTES:
        log.warning("The field leaves little room for a payload. 'ncee plan' compares the schemes.")


def _advise(network: Network) -> None:
    """Both cost nothing to follow until a radio has been flashed."""
    settings = network.settings
    if reason := why_chain_is_better(network):
        print(f"At this size --scheme chain is the better choice: it {reason}.")
    if not settings.scheme.signs_any_edge and settings.nodes < MAX_NODES:
        most = 0 if reason else most_nodes_for_field(settings)  # slow at the sizes left to chain
        free = f" With --nodes {most} the field would be no larger." * (most > settings.nodes)
        print(
            f"Leave spare ids: radios flashed now can send through nodes 1 to {settings.nodes - 1} "
            f"only, and an unused id raises no alert.{free}"
        )
