"""`ncee push`."""

import argparse
from functools import partial
from pathlib import Path

from ncee_tools.flashing.job import folder_app
from ncee_tools.updates import run_update
from rsu_decoder.network.network import Network

EXAMPLE = """ncee push net
ncee push net --node 3 --yes"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the folder of a running daemon or collector")
    add("--node", metavar="ID", help="only this id or name")
    add("--yes", action="store_true", help="do not ask before changing anything")


def run(args: argparse.Namespace) -> int:
    network = Network.open(args.net)
    only = None if args.node is None else network.find_node(args.node)
    if only is not None:
        network.check_node(only)
    return run_update(
        network,
        lambda updater: updater.push(partial(folder_app, network), only),
        changed="Now as the folder says",
        yes=args.yes,
    )
