"""`ncee plan`."""

import argparse
from dataclasses import asdict

from ncee_tools import console
from node_firmware import wire
from rsu_decoder.common import words
from rsu_decoder.network.settings import MAX_HOPS, MAX_NODES
from testbed.scheme_comparison import Option, bound_bits, compare, recommend

EXAMPLE = "ncee plan --nodes 15 --max-hops 4"

_HEADS = ("scheme", "field bytes after each hop", "errors", "payload bytes", "decode µs")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, whole = parser.add_argument, console.whole
    add("--nodes", type=whole(2, MAX_NODES), required=True, metavar="N", help="counting the RSU")
    add("--max-hops", type=whole(1, MAX_HOPS), required=True, metavar="H", help="the longest path")
    add("--seal", choices=wire.SEALS, type=str.lower, default="source", help="default: source")
    add("--json", action="store_true", help="one object for each scheme")


def run(args: argparse.Namespace) -> None:
    nodes, hops = args.nodes, min(args.max_hops, args.nodes - 1)
    with console.progress() as progress:
        options = compare(nodes, hops, args.seal, progress)
    bound, (best, reason) = bound_bits(nodes, hops), recommend(options)
    if args.json:
        console.print_json(
            asdict(option) | {"bound_bits": round(bound, 2), "recommended": option.scheme == best}
            for option in options
        )
        return
    console.print_table(_HEADS, map(_cells, options), left=3)
    print(f"\nInformation bound: {bound:.1f} bits after {words.count(hops, 'hop')}.")
    print(f"Recommended: {best}. {reason}")
    flags = f" --scheme {best}" * (best != "ncee") + f" --seal {args.seal}" * (
        args.seal != "source"
    )
    print(f"  ncee init net --nodes {nodes} --max-hops {hops}{flags}")


def _cells(option: Option) -> list[str]:
    sizes = words.series(option.field_bytes) if option.field_bytes else "more than a frame"
    if option.decode_us is None:
        return [option.scheme, sizes, "-", "no room", "-"]
    payload = str(option.max_payload)
    return [option.scheme, sizes, _errors(option), payload, f"{option.decode_us:,.0f}"]


def _errors(option: Option) -> str:
    rate = option.error_rate or 0.0
    if option.sampled_paths:
        return f"{rate * option.sampled_paths:,.0f} of {option.sampled_paths:,} sampled"
    if option.error_basis == "forecast":
        return f"{words.one_in(rate) if rate else 'none'}, forecast"
    return "none, proved"
