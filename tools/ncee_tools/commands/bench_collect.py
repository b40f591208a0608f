"""`ncee bench collect`."""

import argparse
import sys
import tempfile
from pathlib import Path

from ncee_tools import console

EXAMPLE = "ncee bench collect --records 20000"

_NODES, _MAX_HOPS = 255, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--records",
        type=console.whole(2000, 2 * 10**6),
        default=300_000,
        metavar="N",
        help="default: 300000; the broker holds the backlog in memory",
    )
    add("--seed", type=console.seed, default=0, metavar="K", help="default: 0")
    add("--json", action="store_true", help="print one object a line")


def run(args: argparse.Namespace) -> int:
    from rsu_decoder.network.create import create_network
    from rsu_decoder.network.settings import Settings
    from rsu_decoder.schemes.idlist import IdList
    from testbed.benches.daemon.collect import collect_row

    settings = Settings(_NODES, _MAX_HOPS, scheme=IdList())
    ncee = [sys.executable, "-m", "ncee_tools"]
    with tempfile.TemporaryDirectory(prefix="ncee-") as folder, console.progress() as progress:
        network = create_network(Path(folder), settings, args.seed)
        row = collect_row(network, ncee, args.records, args.seed, progress)
    if args.json:
        console.print_json([row])
    else:
        lines = [
            ("records published", f"{row['records']:,}"),
            ("stored", f"{row['stored']:,}"),
            ("records a second", f"{row['per_s']:,}"),
            ("  as a share of reading them alone", f"{row['per_s'] / row['bare_per_s']:.0%}"),
        ]
        if row["mb_at_end"]:
            lines += [
                ("memory half-way", f"{row['mb_at_half']} MB"),
                ("memory at the end", f"{row['mb_at_end']} MB"),
                ("  ratio", f"{row['mb_at_end'] / row['mb_at_half']:.3f}"),
            ]
        console.print_table((f"n={_NODES}, three RSUs, through Mosquitto", ""), lines)
    return int(row["records"] != row["stored"])
