"""`ncee doctor`."""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from rsu_decoder.common.errors import RadioError
from rsu_decoder.common.words import printable

if TYPE_CHECKING:
    from ncee_tools.diagnosis.selftest import CheckResult

EXAMPLE = """\
ncee doctor
ncee doctor net --port /dev/ttyUSB0"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", nargs="?", type=Path, metavar="NET", help="the network to compare radios with")
    add(
        "--port",
        action="append",
        metavar="P",
        help="examine the radio here; may be repeated (default: list the ports, and ask)",
    )
    add("--json", action="store_true", help="one object for each check")


def run(args: argparse.Namespace) -> None:
    failures = []
    heading = None
    for port, result in _results(args):
        if result.status == "fail":
            failures.append(result.detail)
        if args.json:
            print(json.dumps({"port": port, **result._asdict()}), flush=True)
            continue
        if port and port != heading:
            heading = port
            print(f"\n{printable(port)}")
        status = "FAIL" if result.status == "fail" else result.status
        print(f"{status:<5} {result.check:<13}{printable(result.detail)}", flush=True)
    if failures:
        count = f"{len(failures)} problems; the first: " if failures[1:] else ""
        raise RadioError(count + failures[0])


def _results(args: argparse.Namespace) -> Iterator[tuple[str | None, "CheckResult"]]:
    from ncee_tools.at_client import choice
    from ncee_tools.diagnosis.examine import describe_host, examine
    from ncee_tools.diagnosis.selftest import CheckResult
    from rsu_decoder.network.network import Network

    network = Network.open(args.net) if args.net else None
    for result in describe_host(network):
        yield None, result
    for port in args.port or ():
        for result in examine(port, network):
            yield port, result
    for candidate in () if args.port else choice.find_ports():
        if choice.can_ask() and choice.agrees(f"Examine {choice.describe(candidate)}?"):
            for result in examine(candidate.device, network):
                yield candidate.device, result
        else:
            detail = f"{candidate.description}; nothing was sent: name it with --port to examine it"
            yield candidate.device, CheckResult("port", "note", detail)
