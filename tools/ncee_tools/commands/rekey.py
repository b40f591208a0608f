"""`ncee rekey`."""

import argparse
from pathlib import Path

from ncee_tools.updates import run_update
from rsu_decoder.downlink.updates import Updater
from rsu_decoder.network.network import Network

EXAMPLE = """ncee revoke net --node 3
ncee rekey net"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the folder of a running daemon or collector")
    add("--yes", action="store_true", help="do not ask, even if some nodes are left behind")


def run(args: argparse.Namespace) -> int:
    network = Network.open(args.net)
    return run_update(network, Updater.rekey, changed="On the new keys", yes=args.yes)
