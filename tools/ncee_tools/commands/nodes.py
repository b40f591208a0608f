"""`ncee nodes`."""

import argparse
import logging
import math
import time
from pathlib import Path
from typing import Any

from ncee_tools import console
from rsu_decoder.blame.delivery import record_route
from rsu_decoder.blame.liveness import Liveness, NodeStatus
from rsu_decoder.blame.stored import stored_liveness
from rsu_decoder.common.clock import duration_text
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import printable
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.terminal import for_stdout
from rsu_decoder.pipeline.record import Record, with_values
from rsu_decoder.pipeline.report import FIRMWARE_RELEASE, Report
from rsu_decoder.store.database import RECORDS_FILE, SIMULATION_FILE
from rsu_decoder.store.query import choose_database, last_heard, stored_outages

EXAMPLE = "ncee nodes net"

_HEADS = (
    "node", "name", "address", "state", "last heard", "route", "supply", "free heap", "release",
    "application",
)  # fmt: skip
_DEFAULT_APP = "default"

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="the network's folder")
    parser.add_argument("--sim", action="store_true", help="read the last simulation's records")
    parser.add_argument("--json", action="store_true", help="print one object a line")


def run(args: argparse.Namespace) -> None:
    network = Network.open(args.net)
    files = (network.folder / name for name in (RECORDS_FILE, SIMULATION_FILE))
    has_run = args.sim or any(map(Path.exists, files))
    database = choose_database(network.folder, args.sim) if has_run else None
    now = _now(database)
    rows = _rows(network, database, now)
    if args.json:
        return console.print_json(rows)
    settings = network.settings
    planned = {*settings.names, *settings.node.leaves, *settings.apps}
    spare = [row["node"] for row in rows if row["state"] == "spare" and row["node"] not in planned]
    if cells := [_cells(row, network, now) for row in rows if row["node"] not in spare]:
        console.print_table(_HEADS, cells, left=len(_HEADS))
    if spare:
        print(f"spare ids, never flashed or heard: {_ranges(spare)}")
    return None


def _now(database: Path | None) -> float:
    """A simulation has a clock of its own, which stands still once it has ended."""
    if database and database.name == SIMULATION_FILE:
        for outage in stored_outages(database):
            if outage.until == math.inf:
                return outage.since
    return time.time()


def _rows(network: Network, database: Path | None, now: float) -> list[dict[str, Any]]:
    """Before any daemon has run, the folder alone says which nodes to expect."""
    records: list[Record] = []
    reports: list[Report] = []
    liveness = Liveness(network, now)
    if database:
        records, reports = last_heard(database)
        liveness = stored_liveness(database, network, now)
    record_of = {record.source: with_values(record, network) for record in records}
    report_of = {report.node: report for report in reports}
    apps = _Applications(network)
    return [
        _row(node, network, liveness.status(node, now), record_of.get(node), report_of.get(node))
        | apps.of(node, report_of.get(node))
        for node in range(1, network.settings.nodes)
    ]


def _row(
    node: int, network: Network, status: NodeStatus, record: Record | None, report: Report | None
) -> dict[str, Any]:
    packets = filter(None, (record, report.record if report else None))
    newest_first = sorted(packets, key=lambda one: one.time or 0, reverse=True)
    address = network.addresses.get(node)
    return {
        "node": node,
        "name": network.settings.names.get(node),
        "address": address.hex().upper() if address else None,
        "state": status.state,
        "leaf": node in network.settings.node.leaves,
        "last_heard": status.last_heard,
        "route": next(filter(None, map(record_route, newest_first)), None),
        "values": record and record.values,
        "supply_mv": report and report.supply_mv,
        "free_heap": report and report.free_heap,
        "release": report and report.release,
        "wanted_release": FIRMWARE_RELEASE,
    }


class _Applications:
    """Names the application behind a report's mark, if it is one of the folder's."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._marks: dict[str, int | None] = {_DEFAULT_APP: 0}
        for node in range(1, network.settings.nodes):
            if (name := self._wanted(node)) not in self._marks:
                try:
                    self._marks[name] = network.app_mark(node)
                except InputError as error:
                    _log.warning("%s", printable(str(error)))
                    self._marks[name] = None

    def of(self, node: int, report: Report | None) -> dict[str, Any]:
        wanted, mark = self._wanted(node), report and report.app_mark
        app = None
        if mark is not None:
            names = (name for name in (wanted, *self._marks) if self._marks[name] == mark)
            app = next(names, "other")
        return {"app": app, "wanted_app": wanted, "last_error": report and report.last_error}

    def _wanted(self, node: int) -> str:
        path, folder = self._network.app_path(node), self._network.folder
        if path is None:
            return _DEFAULT_APP
        return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()


def _cells(row: dict[str, Any], network: Network, now: float) -> list[str]:
    heard, supply_mv, heap = row["last_heard"], row["supply_mv"], row["free_heap"]
    error = f", raised {row['last_error']}" if row["last_error"] else ""
    cells = (
        str(row["node"]),
        row["name"],
        row["address"],
        row["state"] + ", leaf" * row["leaf"],
        "never" if heard is None else f"{duration_text(max(0, now - heard))} ago",
        row["route"] and network.spell(row["route"]),
        supply_mv and f"{supply_mv / 1000:.2f} V",
        heap and f"{heap:,}",
        _beside(row["release"], row["wanted_release"]),
        _beside(row["app"], row["wanted_app"]) + error,
    )
    return [for_stdout(printable(cell or "-")) for cell in cells]


def _beside(running: str | None, wanted: str) -> str:
    return wanted if running == wanted else f"{running or 'unknown'} (wanted: {wanted})"


def _ranges(nodes: list[int]) -> str:
    """Such as "3, 7 to 9"."""
    firsts = [node for node in nodes if node - 1 not in nodes]
    lasts = [node for node in nodes if node + 1 not in nodes]
    pairs = zip(firsts, lasts, strict=True)
    return ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in pairs)
