"""`ncee revoke`."""

import argparse
import shlex
from pathlib import Path

from rsu_decoder.common.errors import InputError
from rsu_decoder.network.network import Network

EXAMPLE = "ncee revoke net --node 3"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="the network's folder")
    parser.add_argument("--node", required=True, metavar="ID", help="an id or a name")


def run(args: argparse.Namespace) -> None:
    network = Network.open(args.net)
    node = network.find_node(args.node)
    if network.settings.seal == "off":
        raise InputError("this network has no seals to refuse; make one with --seal source or path")
    network.with_key_revoked(node)
    what = "sends or relays" if network.settings.seal == "path" else "sends"
    print(f"Revoked the key of node {network.name(node)}: whatever it {what} now has a bad seal.")
    net = shlex.quote(str(args.net))
    if network.settings.node.downlink:
        print(f"Its radio still has the link and beacon keys. To change those: ncee rekey {net}")
    print(f"To bring the id back with a new key: ncee flash {net} --node {node}")
