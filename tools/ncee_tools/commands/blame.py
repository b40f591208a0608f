"""`ncee blame`."""

import argparse
import logging
from pathlib import Path

from ncee_tools import console

EXAMPLE = "ncee blame net --since 2h"

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the network's folder")
    add("--sim", action="store_true", help="read the last simulation's records")
    console.add_period_flags(add)
    add("--json", action="store_true", help="print one object a line")


def run(args: argparse.Namespace) -> None:
    from rsu_decoder.blame.stored import stored_findings
    from rsu_decoder.common.words import printable
    from rsu_decoder.network.network import Network
    from rsu_decoder.outputs.terminal import for_stdout
    from rsu_decoder.store.query import Filter, choose_database, stored_records

    console.check_period(args)
    network = Network.open(args.net)
    database, wanted = choose_database(network.folder, args.sim), Filter(args.since, args.until)
    with console.progress() as progress:
        found = stored_findings(database, network, wanted, progress)
    if args.json:
        console.print_json(finding.to_json() for finding in found)
    else:
        for finding in found:
            print(for_stdout(printable(finding.text)))
    if not found:
        has_records = any(stored_records(database, wanted, 1))
        _log.info("nobody is to blame" if has_records else f"no record in {database} matches")
