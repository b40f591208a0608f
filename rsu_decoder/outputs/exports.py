"""Records as CSV and as a graph, in one pass."""

import csv
import math
from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timezone
from itertools import pairwise
from typing import TextIO

from node_firmware import wire
from rsu_decoder.blame.delivery import record_route
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record

_CSV_COLUMNS = (
    "time source name seq hops status path seal duplicate last_relay rssi_dbm payload_hex detail"
)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_csv(
    records: Iterable[Record], network: Network, file: TextIO, *, with_rsu: bool = False
) -> None:
    """Times are in UTC, and a path is its ids joined by '>'. Each value has a last column."""
    columns = _CSV_COLUMNS.split() + ["rsu"] * with_rsu
    columns += [f"values.{name}" for name in network.payloads.names]
    writer = csv.DictWriter(file, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    for record in records:
        time = None if record.time is None else datetime.fromtimestamp(record.time, timezone.utc)
        spelt = {
            "time": time and time.isoformat(timespec="milliseconds"),
            "name": _as_text(network.settings.names.get(record.source, "")),
            "path": ">".join(map(str, record.path or ())),
            "rsu": _as_text(record.rsu or ""),
            "duplicate": int(record.duplicate),
            "detail": _as_text(record.detail or ""),
        }
        values = {f"values.{name}": value for name, value in (record.values or {}).items()}
        writer.writerow(record.to_json() | spelt | values)


def graphviz(records: Iterable[Record], network: Network) -> str:
    """Each link that was used, labelled with its packets."""
    links = Counter(edge for record in records for edge in pairwise(record_route(record) or ()))
    most = max(links.values(), default=1)
    lines = ["digraph ncee {", "  rankdir=LR;"]
    for node in sorted({wire.RSU, *(node for edge in links for node in edge)}):
        label = network.name(node).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
        lines.append(f'  {node} [label="{label}"{", shape=box" * (node == wire.RSU)}];')
    for (tail, head), count in sorted(links.items()):
        width = 0.5 + 3.5 * math.sqrt(count / most)
        lines.append(f'  {tail} -> {head} [label="{count}", penwidth={width:.1f}];')
    return "\n".join([*lines, "}", ""])


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if cell.startswith(_FORMULA_STARTS) else cell
