"""`ncee plan`."""

import argparse
from dataclasses import asdict

from ncee_tools import console, sizes
from node_firmware import wire
from rsu_decoder.common import words
from rsu_decoder.schemes import SCHEMES
from testbed.scheme_comparison import NEEDS, Option, bound_bits, compare, recommend

EXAMPLE = "ncee plan --nodes 15 --max-hops 4\nncee plan --nodes 60 --max-hops 8 --need proved"

_HEADS = (
    "scheme",
    "field bytes after each hop",
    "errors",
    "payload bytes",
    "decode µs",
    "hop +µs",
    "source +µs",
    "journey +µs",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    sizes.add_size_flags(add)
    add("--seal", choices=wire.SEALS, type=str.lower, default="source", help="default: source")
    add(
        "--need",
        choices=NEEDS,
        type=str.lower,
        help="of a path (default: hidden; proved with --seal path)",
    )
    console.add_speed_flag(parser)
    add("--json", action="store_true", help="one object for each scheme")


def run(args: argparse.Namespace) -> None:
    nodes, hops = args.nodes, min(args.max_hops, args.nodes - 1)
    need = args.need or ("proved" if args.seal == "path" else "hidden")
    seal = "path" if need == "proved" else args.seal
    with console.progress() as progress:
        options = compare(nodes, hops, seal, args.speed, progress)
    bound, (best, reason) = bound_bits(nodes, hops), recommend(options, need)
    if args.json:
        console.print_json(
            asdict(option) | {"bound_bits": round(bound, 2), "recommended": option.scheme == best}
            for option in options
        )
        return
    console.print_table(_HEADS, map(_cells, options), left=3)
    print(f"\nDelays are modelled, at {args.speed:g} instructions a microsecond.")
    print("The journey is the longest path, from the source's seal to the RSU's serial line.")
    print(f"Information bound: {bound:.1f} bits after {words.count(hops, 'hop')}.")
    print(f"Recommended: {best}. {reason}")
    flags = f" --scheme {best}" * (best != "ncee")
    flags += f" --seal {seal}" * (seal != "source" and not SCHEMES[best].is_own_seal)
    print(f"  ncee init net --nodes {nodes} --max-hops {hops}{flags}")


def _cells(option: Option) -> list[str]:
    field = words.series(option.field_bytes) if option.field_bytes else "more than a frame"
    if option.decode_us is None:
        return [option.scheme, field, "-", "no room", "-", "-", "-", "-"]
    payload = str(option.max_payload)
    times = (option.decode_us, option.added_us, option.source_us, option.journey_us)
    shown = ("-" if time_us is None else f"{time_us:,.0f}" for time_us in times)
    return [option.scheme, field, _errors(option), payload, *shown]


def _errors(option: Option) -> str:
    rate = option.error_rate or 0.0
    if option.sampled_paths:
        return f"{rate * option.sampled_paths:,.0f} of {option.sampled_paths:,} sampled"
    if option.error_basis == "forecast":
        return f"{words.one_in(rate) if rate else 'none'}, forecast"
    return "none, proved"
