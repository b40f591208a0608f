"""`ncee send`."""

import argparse
import logging
import os
from datetime import datetime
from pathlib import Path

from ncee_tools.console import number, print_json, print_table
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import printable
from rsu_decoder.downlink.client import MAX_WAIT_S, check_downlink, send, usual_wait_s
from rsu_decoder.network.network import Network
from rsu_decoder.store.commands import COMMANDS_FILE, CommandTable, LoggedMessage

EXAMPLE = """ncee send net --node 3 "valve open"
ncee send net --node 3 --hex 01ff
ncee send net --log"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the folder of a running daemon or collector")
    # With nargs="?", argparse would refuse a TEXT that comes after a flag.
    add("text", metavar="TEXT", help="for the application's on_message callback").required = False
    add("--node", metavar="ID", help="an id or a name; needed unless --log is given")
    add("--hex", action="store_true", help="TEXT is bytes in hexadecimal")
    add(
        "--wait",
        type=number(0.1, MAX_WAIT_S),
        metavar="S",
        help="seconds until the message expires (default: 30, and longer for a leaf)",
    )
    add("--log", action="store_true", help="list the messages sent, and what became of each")
    add("--json", action="store_true", help="one object a line")


def run(args: argparse.Namespace) -> int:
    network = Network.open(args.net)
    node = None if args.node is None else network.find_node(args.node)
    if args.log and args.text is None:
        _show_log(network, node, as_json=args.json)
        return 0
    if node is None or args.text is None or args.log:
        raise InputError("give --node and the text to send, or else --log")
    data = _bytes(args.text, is_hex=args.hex)
    check_downlink(network)
    if node in network.settings.node.leaves:
        wait_s = args.wait or usual_wait_s(network, node)
        logging.getLogger(__name__).info(
            "Waiting for node %s, a leaf, to wake (for up to %g s)", network.name(node), wait_s
        )
    outcome, detail, _ = send(network, node, data, args.wait)
    if args.json:
        print_json([{"node": node, "outcome": outcome, "detail": detail or None}])
    elif outcome == "done":
        print(f"Done: node {network.name(node)} has confirmed it.")
    else:
        advice = "It may have run; find out before you send it again." * (outcome == "unknown")
        print(f"{outcome.capitalize()}: node {network.name(node)}: {detail}. {advice}".strip())
    return {"done": 0, "unknown": 3}.get(outcome, 1)


def _bytes(text: str, *, is_hex: bool) -> bytes:
    try:
        return bytes.fromhex(text) if is_hex else os.fsencode(text)
    except ValueError:
        raise InputError(
            f"{text[:40]!r} is not hexadecimal; give two digits for each byte"
        ) from None


def _show_log(network: Network, node: int | None, *, as_json: bool) -> None:
    messages: list[LoggedMessage] = []
    if (network.folder / COMMANDS_FILE).exists():
        with CommandTable(network.folder) as table:
            messages = [one for one in table.messages() if node in (None, one.node)]
    if as_json:
        print_json(
            {
                "time": one.time,
                "node": one.node,
                "origin": one.origin,
                "payload_hex": one.data.hex(),
                "outcome": one.state,
                "detail": one.detail or None,
            }
            for one in messages
        )
        return
    rows = (
        (
            f"{datetime.fromtimestamp(one.time):%Y-%m-%d %H:%M:%S}",
            network.name(one.node),
            one.origin,
            repr(one.data)[1:],
            printable(f"{one.state}: {one.detail}" if one.detail else one.state),
        )
        for one in messages
    )
    print_table(("time", "node", "from", "message", "outcome"), rows, left=5)
