"""`ncee bench daemon`."""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

from ncee_tools import console
from rsu_decoder.schemes import SCHEMES

EXAMPLE = "ncee bench daemon --packets 100000"

_NODES, _MAX_HOPS = 15, 4  # the paper's network
_MAX_NOISY_FRAMES = 50_000
_LAYOUT = """
[payloads.bench]
format = ">hHI"
fields = [
    { name = "temperature", scale = 0.01, unit = "C" },
    { name = "supply", scale = 0.001, unit = "V" },
    { name = "count" },
]
"""
_OUTPUT_WORDS = {"stdout": "standard output", "mqtt": "an MQTT subscriber"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--packets",
        type=console.whole(100, 10**7),
        default=10**6,
        metavar="N",
        help="default: 1000000, which takes minutes and 250 MB of temporary files",
    )
    add("--scheme", choices=SCHEMES, type=str.lower, default="ncee", help="default: ncee")
    add("--layout", action="store_true", help="decode three values from each payload")
    add("--seed", type=console.seed, default=0, metavar="K", help="default: 0")
    add("--json", action="store_true", help="print one object a line")


def run(args: argparse.Namespace) -> int:
    from rsu_decoder.network.create import create_network
    from rsu_decoder.network.network import SETTINGS_FILE, Network
    from rsu_decoder.network.settings import Settings
    from testbed.benches.daemon.latency import latency_rows
    from testbed.benches.daemon.load import load_row
    from testbed.benches.daemon.noise import noise_rows

    settings = Settings(_NODES, _MAX_HOPS, scheme=SCHEMES[args.scheme].sized(_NODES, _MAX_HOPS))
    ncee = [sys.executable, "-m", "ncee_tools"]
    with tempfile.TemporaryDirectory(prefix="ncee-") as folder, console.progress() as progress:
        network = create_network(Path(folder), settings, args.seed)
        if args.layout:
            with open(network.folder / SETTINGS_FILE, "a", encoding="utf-8") as file:
                file.write(_LAYOUT)
            network = Network.open(folder)
        load = load_row(network, ncee, args.packets, args.seed, progress)
        load["latency"] = latency_rows(network, ncee, args.packets, args.seed + 1, progress)
        progress("decoding through noise", 0, 0)
        noisy = list(noise_rows(network, min(args.packets, _MAX_NOISY_FRAMES), args.seed))
    if args.json:
        console.print_json([load, *noisy])
    else:
        console.print_table((f"n={_NODES}, through a pty", ""), _lines(load, noisy))
    return int(not load["packets"] == load["stored"] == load["right_and_in_order"])


def _lines(load: dict[str, Any], noisy: list[dict[str, Any]]) -> list[tuple[str, str]]:
    lines = [
        ("packets sent", f"{load['packets']:,}"),
        ("stored", f"{load['stored']:,}"),
        ("shown in order, with the right path", f"{load['right_and_in_order']:,}"),
        ("packets a second", f"{load['per_s']:,}"),
        ("  as a share of the decoder's alone", f"{load['per_s'] / load['bare_per_s']:.0%}"),
    ]
    if load["mb_at_end"]:
        lines += [
            (f"memory after {load['packets'] // 10:,}", f"{load['mb_at_tenth']} MB"),
            (f"memory after {load['packets']:,}", f"{load['mb_at_end']} MB"),
            ("  ratio", f"{load['mb_at_end'] / load['mb_at_tenth']:.3f}"),
        ]
    for row in load["latency"]:
        what = f"delay to {_OUTPUT_WORDS[row['to']]} at {row['per_s']} a second"
        lines.append((what, f"median {row['median_ms']:.2f} ms, p99 {row['p99_ms']:.2f} ms"))
    return lines + [
        (
            f"decoded through noise at AP={row['api_mode']}",
            f"{row['decoded']:,} of {row['frames']:,}",
        )
        for row in noisy
    ]
