"""`ncee log`."""

import argparse
import logging
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import get_args

from ncee_tools import console, daemon_flags, log_views
from rsu_decoder.blame.delivery import route_changes, stored_loss, stored_route_changes
from rsu_decoder.common.clock import local_time, step_text
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.progress import silent
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network
from rsu_decoder.outputs import exports
from rsu_decoder.outputs.terminal import render
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.pipeline.record import Record, Seal, is_misfit, with_values
from rsu_decoder.recovery.result import Status
from rsu_decoder.store.database import RECORDS_FILE, SIMULATION_FILE
from rsu_decoder.store.query import (
    Filter,
    choose_database,
    clock_steps,
    stored_records,
    stored_reports,
)

EXAMPLE = """\
ncee log net --since 2h --relay 7
ncee log net --loss
ncee log net --status ambiguous --csv"""

_MAX_LAST = 10**6  # held in memory when packets are decoded again

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="the network's folder")
    parser.add_argument("--sim", action="store_true", help="read the last simulation's records")
    daemon_flags.add_algorithm_flags(parser, "recover each stored packet's path again, with this")
    add = parser.add_argument_group(
        "filters (a node, status or seal may be given several times)"
    ).add_argument
    console.add_period_flags(add)
    add("--source", action="append", default=[], metavar="NODE", help="an id or a name")
    add("--relay", action="append", default=[], metavar="NODE", help="forwarded by this node")
    add("--status", action="append", default=[], choices=get_args(Status), type=str.lower)
    add("--seal", action="append", default=[], choices=get_args(Seal), type=str.lower)
    add("--rsu", action="append", default=[], metavar="NAME", help="heard by this RSU of several")
    add("--last", type=console.whole(1, _MAX_LAST), metavar="N", help="only the newest N")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--loss", action="store_true", help="show the loss of each source")
    add("--routes", action="store_true", help="show each change of a source's route")
    add("--reports", action="store_true", help="show the nodes' reports on themselves")
    add("--csv", action="store_true", help="export the records as CSV")
    add("--dot", action="store_true", help="export the links used, for Graphviz")
    parser.add_argument("--json", action="store_true", help="print one object a line")


def run(args: argparse.Namespace) -> None:
    if args.json and (args.csv or args.dot):
        raise InputError("--json does not go with --csv or --dot; choose one")
    if args.loss and (args.relay or args.status or args.seal or args.rsu):
        raise InputError("--loss would count filtered packets as lost; filter by time or source")
    if args.list_size and not args.algorithm:
        raise InputError("--list-size is for decoding again; add --algorithm")
    console.check_period(args)
    network = Network.open(args.net)
    database = choose_database(network.folder, args.sim)
    wanted = Filter(
        args.since,
        args.until,
        tuple(map(network.find_node, args.source)),
        tuple(map(network.find_node, args.relay)),
        tuple(args.status),
        tuple(args.seal),
        tuple(args.rsu),
    )
    for step in clock_steps(database, wanted, args.last):
        what = step_text(step.by_s)
        _log.warning("at %s %s; earlier times are off by that", local_time(step.time), what)
    if args.reports:
        return log_views.show_reports(
            stored_reports(database, wanted, args.last), network, args.json
        )

    records = _with_values(_select(args, network, database, wanted), network)
    if first := next(records, None):
        records = chain([first], records)
    else:
        has_other = database.name == RECORDS_FILE and (network.folder / SIMULATION_FILE).exists()
        _log.info(
            "no record in %s matches%s", database, "; for a simulation, add --sim" * has_other
        )

    if args.loss:
        with console.progress() as progress:
            sources = stored_loss(database, wanted, args.last, progress)
        log_views.show_loss(sources, wanted.sources, network, args.json)
    elif args.routes:
        with console.progress() as progress:
            # A bar and the lines would write over each other.
            bar = silent if sys.stdout.isatty() else progress
            stored = stored_route_changes(database, wanted, args.last, bar)
            changes = route_changes(records) if args.algorithm else stored
            log_views.show_routes(changes, network, args.json)
    elif args.csv:
        exports.write_csv(records, network, sys.stdout, with_rsu=bool(first and first.rsu))
    elif args.dot:
        print(exports.graphviz(records, network), end="")
    else:
        for record in records:
            print(render([record], network, "json" if args.json else "text"), end="")
    return None


def _with_values(records: Iterator[Record], network: Network) -> Iterator[Record]:
    """By the layouts as they are now, whatever they were when the records came."""
    misfits = 0
    for stored in records:
        record = with_values(stored, network)
        misfits += is_misfit(record, network)
        yield record
    if misfits:
        _log.warning("no layout under [payloads] fits %s", count(misfits, "payload"))


def _select(
    args: argparse.Namespace, network: Network, path: Path, wanted: Filter
) -> Iterator[Record]:
    if not args.algorithm:
        return stored_records(path, wanted, args.last)

    decoder = PacketDecoder(
        network, args.algorithm, args.list_size or network.settings.rsu.list_size
    )
    if not (wanted.relays or wanted.statuses):
        return map(decoder.recover_again, stored_records(path, wanted, args.last))
    stored = stored_records(path, replace(wanted, relays=(), statuses=()))
    records = filter(wanted.admits_recovery, map(decoder.recover_again, stored))
    return iter(deque(records, args.last)) if args.last else records
