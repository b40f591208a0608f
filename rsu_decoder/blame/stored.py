"""Reads a database's records straight into columns. Those that are alike are sorted once."""

import math
import re
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from rsu_decoder.blame.analysis import findings
from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.liveness import RHYTHM_PACKETS, Liveness
from rsu_decoder.blame.packets import (
    MAX_RSUS,
    NO_ROUTE,
    UNKNOWN,
    Array,
    Fate,
    Packets,
    classify,
    proves_paths,
    route_table,
)
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.packet import MalformedPacketError, PacketFormat
from rsu_decoder.pipeline.record import Record
from rsu_decoder.recovery.result import NodePath, first_cycle
from rsu_decoder.store.query import (
    Filter,
    Outage,
    last_heard,
    stored_outages,
    stored_records,
    stored_reports,
)
from rsu_decoder.store.rows import read_path
from rsu_decoder.store.scan import integers, scan

MAX_RECORDS = 5_000_000
"""The newest are taken: two days of 255 nodes."""
_REPORTS = 20_000
_NO_TIME = -(2**62)
_IS_OLD_LOOP = "loop IS NULL AND path IS NULL AND detail LIKE '%routing loop%'"
_OLD_LOOP = re.compile(r"routing loop(?:: |.*?on the route )([^;]+)")
_COLUMNS = (
    f"coalesce(CAST(time * 1000 AS INTEGER), {_NO_TIME})",
    f"(seq << 22) | (source << 14) | ((hops & 63) << 8) | coalesce(last_relay, {UNKNOWN})",
    # Most records differ only in their path.
    "CASE WHEN status = 'unique' AND detail IS NULL AND seal IS NOT 'bad' AND NOT duplicate "
    "THEN coalesce(path || '|' || rsu, path) "
    "ELSE printf('%s|%s|%s|%s|%d|%s|%s|%s', path, rsu, status, seal, duplicate, loop, "
    f"CASE WHEN {_IS_OLD_LOOP} THEN hex(detail) END, "
    f"CASE WHEN {_IS_OLD_LOOP} THEN hex(packet) END) END",
)


def stored_findings(
    database: Path, network: Network, wanted: Filter, progress: Progress = silent
) -> list[Finding]:
    packets = stored_packets(database, network, wanted, progress)
    reports = list(stored_reports(database, wanted, _REPORTS))
    return findings(packets, network, reports, outages_until_now(database, wanted.since))


def outages_until_now(database: Path, since: float | None = None) -> list[Outage]:
    """Without the open one that says that no daemon runs: no packet was lost to that one yet."""
    outages = stored_outages(database, since)
    return [one for one in outages if (one.cause, one.until) != ("stopped", math.inf)]


def stored_liveness(
    database: Path, network: Network, now: float, expected: Collection[int] = ()
) -> Liveness:
    """What a daemon that ran on this database would know of each node."""
    liveness = Liveness(network, now, expected)
    recall_liveness(liveness, database)
    liveness.outages = stored_outages(database)
    return liveness


def recall_liveness(liveness: Liveness, database: Path) -> None:
    """Tell it the latest packets, and each node's last one however old that is."""
    enough = 4 * RHYTHM_PACKETS * liveness.network.settings.nodes  # some send more than others
    records = stored_records(database, Filter(), enough)
    liveness.add(records, stored_reports(database, Filter(), enough))
    liveness.add(*last_heard(database))


def stored_packets(
    database: Path, network: Network, wanted: Filter, progress: Progress = silent
) -> Packets:
    kinds: dict[str, int] = defaultdict(count().__next__)
    pages = [_columns("", "", [], kinds)]
    for times, numbers, texts in scan(database, wanted, _COLUMNS, "1", progress, most=MAX_RECORDS):
        pages.append(_columns(times, numbers, texts.split(" "), kinds))
    time, seq, source, hops, heard, kind = map(np.concatenate, zip(*pages, strict=True))

    paths: dict[NodePath, int] = {(): NO_ROUTE}
    rsus: dict[str | None, int] = {}
    table = np.zeros((4, len(kinds)), np.int64)
    for text, index in kinds.items():
        record = _as_record(text, network)
        its_fate, path = classify(record, network)
        its_rsu = min(rsus.setdefault(record.rsu, len(rsus)), MAX_RSUS - 1)
        last = path[-2] if path and its_fate == Fate.SOUND else UNKNOWN
        table[:, index] = its_fate, paths.setdefault(path or (), len(paths)), its_rsu, last
    fate, rsu, claimed = (row.astype(np.uint8)[kind] for row in table[[0, 2, 3]])
    route = table[1][kind]
    if not proves_paths(network):
        is_contradicted = (claimed != heard) & (claimed != UNKNOWN) & (heard != UNKNOWN)
        fate[is_contradicted], route[is_contradicted] = Fate.MISFIT, NO_ROUTE
    return Packets(
        time, source, seq, hops, heard, rsu, fate, route, route_table(list(paths)), list(rsus)
    )


def _columns(times: str, numbers: str, texts: list[str], kinds: dict[str, int]) -> list[Array]:
    time, number = integers(times), integers(numbers)
    return [
        np.where(time == _NO_TIME, np.nan, time / 1000),
        number >> 22,
        (number >> 14).astype(np.uint8),
        (number >> 8).astype(np.uint8) & 63,
        number.astype(np.uint8),
        np.fromiter(map(kinds.__getitem__, texts), np.int32, len(texts)),
    ]


def _as_record(text: str, network: Network) -> Record:
    parts: list[Any] = text.split("|")
    path, rsu, status, seal, duplicate, loop, detail, packet = (
        parts + ["", "", "unique", "", "0", "", "", ""][len(parts) :]
    )
    sentence = bytes.fromhex(detail).decode(errors="replace")
    return Record(
        time=None,
        source=0,
        seq=0,
        hops=0,
        status=status,
        path=read_path(path) if path else None,
        seal=seal or None,
        duplicate=duplicate == "1",
        rsu=rsu or None,
        loop=read_path(loop) if loop else _old_loop(sentence, packet, network),
    )


def _old_loop(detail: str, packet_hex: str, network: Network) -> NodePath | None:
    """Rows from before the column `loop` have the route only in a sentence.

    The list scheme's sentence has names, which may have changed since, so its packet is read again.
    """
    if detail.startswith("routing loop: ") and packet_hex:
        with suppress(MalformedPacketError):
            packet = PacketFormat(network.shared_config).parse(bytes.fromhex(packet_hex))
            return network.path_finder()(packet, None).loop
    with suppress(InputError):
        if match := _OLD_LOOP.search(detail):
            route = (*map(network.find_node, match[1].split(" → ")[:-1]), 0)
            return route if first_cycle(route) and all(route[:-1]) else None
    return None
