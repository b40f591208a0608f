"""The tables and lines of `ncee log --loss`, `--routes` and `--reports`."""

import logging
from collections.abc import Iterable, Mapping, Sequence

from ncee_tools import console
from node_firmware import wire
from rsu_decoder.blame.delivery import Delivery, RouteChange
from rsu_decoder.common.clock import duration_text, local_time
from rsu_decoder.common.words import printable
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.terminal import for_stdout, remarks
from rsu_decoder.pipeline.report import Report

_log = logging.getLogger(__name__)


def show_loss(
    sources: Mapping[int, Delivery], asked: Sequence[int], network: Network, as_json: bool
) -> None:
    # Where the folder knows its radios, the other ids are spare, and nothing is expected of them.
    nodes = sorted(network.addresses.keys() - {wire.RSU}) or range(1, network.settings.nodes)
    unheard = [node for node in asked or nodes if node not in sources]
    never = f"never heard: {', '.join(map(network.name, unheard))}"
    if as_json:
        console.print_json(
            {"source": node, "received": x.received, "lost": x.lost, "reboots": x.reboots}
            for node, x in sources.items()
        )
        if unheard:  # not as rows, whose readers divide by received + lost
            _log.info("%s", never)
        return
    rows = (
        (network.name(node), x.received, x.lost, f"{x.lost / x.sent:.1%}", x.reboots)
        for node, x in sources.items()
    )
    console.print_table(("source", "received", "lost", "loss", "reboots"), rows)
    if unheard:
        print(never)


def show_routes(changes: Iterable[RouteChange], network: Network, as_json: bool) -> None:
    if as_json:
        console.print_json(change._asdict() for change in changes)
        return
    for time, _, old, new in changes:
        before = f"was {network.spell(old)}" if old else "first seen"
        print(for_stdout(f"{_when(time)}{network.spell(new)}  ({before})"))


def show_reports(reports: Iterable[Report], network: Network, as_json: bool) -> None:
    if as_json:
        console.print_json(report.to_json() for report in reports)
        return
    for report in reports:
        parts = []
        if report.uptime_s is not None:
            parts.append(f"up {duration_text(report.uptime_s)}")
        if report.parent is not None:
            failures = report.parent_failures or 0
            parts.append(f"parent {network.name(report.parent)} ({failures:.0%} of sends fail)")
        if report.free_heap:
            parts.append(f"{report.free_heap:,} bytes free")
        if report.supply_mv:
            parts.append(f"{report.supply_mv / 1000:.2f} V")
        parts += [f"{name} {count:,}" for name, count in report.counters.items() if count]
        if report.last_error:
            parts.append(f"last error {report.last_error}")
        doubt = "" if report.record.fresh else f"  [{remarks(report.record, network)}]"
        line = f"{_when(report.record.time)}{network.name(report.node)}  {', '.join(parts)}{doubt}"
        print(for_stdout(printable(line)))


def _when(time: float | None) -> str:
    return "" if time is None else local_time(time) + "  "
