"""`ncee decode`."""

import argparse
import logging
import sys
from collections import Counter
from io import BufferedIOBase
from pathlib import Path
from typing import cast

from ncee_tools import daemon_flags

EXAMPLE = "ncee decode net capture.bin --json"

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the network's folder")
    add("capture", metavar="CAPTURE", help="raw serial bytes at AP=1 or AP=2; - for standard input")
    add("--json", action="store_true", help="print records, one object a line")
    daemon_flags.add_algorithm_flags(parser)


def run(args: argparse.Namespace) -> None:
    from rsu_decoder.common.health import SKIPS
    from rsu_decoder.daemon.capture import decode_capture, open_capture
    from rsu_decoder.network.network import Network
    from rsu_decoder.outputs.terminal import render
    from rsu_decoder.pipeline.stream import StreamDecoder

    network = Network.open(args.net)
    decoder = StreamDecoder(network, args.algorithm, args.list_size)
    statuses: Counter[str] = Counter()
    is_piped = args.capture == "-"
    with cast(BufferedIOBase, sys.stdin.buffer) if is_piped else open_capture(args.capture) as file:
        for records in decode_capture(file, decoder):
            statuses.update(record.status for record in records)
            print(render(records, network, "json" if args.json else "text"), end="", flush=True)
    skipped = decoder.skipped
    tally = ", ".join(f"{count:,} {status}" for status, count in statuses.most_common())
    _log.info("records: %s", tally or "none")
    for reason, what in SKIPS.items():
        if skipped[reason]:
            _log.info("skipped %s: %s", what, f"{skipped[reason]:,}")
