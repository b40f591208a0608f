"""`ncee grow`."""

import argparse
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

from ncee_tools import console, sizes
from rsu_decoder.network.grow import free_to_choose, grown_network, save_growth
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import MAX_NODES

EXAMPLE = "ncee grow net --nodes 20 --dry-run"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, total = parser.add_argument, console.whole(3, MAX_NODES)
    add("net", type=Path, metavar="NET", help="the network's folder")
    add("--nodes", type=total, required=True, metavar="N", help="the new total, counting the RSU")
    add("--dry-run", action="store_true", help="say what would come of it, and change nothing")


def run(args: argparse.Namespace) -> None:
    before = Network.open(args.net)
    if not args.dry_run:
        before.check_writable()
    with console.progress() as progress:
        after = grown_network(before, args.nodes, progress)
    if not args.dry_run:
        save_growth(before, after)
    verb = "Would grow" if args.dry_run else "Grew"
    print(f"{verb} {after.folder} from {before.settings.nodes} to {args.nodes} nodes")
    sizes.print_summary(after)
    _print_certificate(before, after, args.dry_run)
    if not args.dry_run:
        print(f"Now flash {_nodes(range(before.settings.nodes, args.nodes))}.")
    print("Radios in the field keep working, and relay for the newcomers as they are.")
    _print_old_radios(before)


def _print_certificate(before: Network, after: Network, dry_run: bool) -> None:
    old, new = (network.codebook and network.codebook.evidence for network in (before, after))
    if not (old and new and old.certified):
        return
    holds = "would still hold" if dry_run else "still holds"
    lost = "would no longer hold" if dry_run else "no longer holds"
    advice = "'ncee plan' shows what a new network would offer."
    if not new.certified:
        print(f"The certificate {lost}. {advice}")
    elif new.certified_against_loops:
        print(f"The certificate {holds}, against loops too.")
    elif old.certified_against_loops:
        print(f"The certificate {holds} for paths, and {lost} against loops. {advice}")
    else:
        print(f"The certificate {holds}. It does not cover loops.")


def _print_old_radios(before: Network) -> None:
    choosers = free_to_choose(before)
    if before.settings.scheme.signs_any_edge:
        print("No old radio needs flashing again to send through a newcomer.")
    elif choosers:
        print(f"To send through a newcomer, these need flashing again: {_nodes(choosers)}.")
    if len(choosers) < before.settings.nodes - 1:
        print("A node bound by [routing] needs flashing only if you route it to a newcomer there.")


def _nodes(ids: Sequence[int]) -> str:
    runs = ([n for _, n in run] for _, run in groupby(enumerate(ids), lambda p: p[1] - p[0]))
    spans = ", ".join(f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return f"nodes {spans}" if ids[1:] else f"node {spans}"
