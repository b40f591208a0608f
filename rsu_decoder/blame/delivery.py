"""How many of each source's packets arrived, and by which routes.

Each question is answered twice: a record at a time for live views, and a column at a time for
millions of stored records. The tests hold the two equal.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.common.progress import Progress
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.store.database import connect_to_read, explained
from rsu_decoder.store.query import Filter
from rsu_decoder.store.rows import FRESH, read_path
from rsu_decoder.store.scan import integers, scan

_ROUTED = f"{FRESH} AND status != 'guess' AND path NOT NULL"
_OPEN_RUNS = 4  # a packet from before a reboot can still arrive just after it


class Delivery:
    """Give it each fresh packet once. Losses next to a reboot leave no gap, and are not seen."""

    def __init__(self) -> None:
        self.received = 0
        self.sent = 0
        self.reboots = 0
        self._runs: list[list[int]] = []

    @property
    def lost(self) -> int:
        return max(0, self.sent - self.received)

    def add(self, seq: int) -> None:
        self.received += 1
        for run in self._runs:
            first, last = run
            if first - MAX_GAP <= seq <= last + MAX_GAP:
                run[:] = min(first, seq), max(last, seq)
                self.sent += run[1] - run[0] - (last - first)
                return
        self.sent += 1
        self.reboots += bool(self._runs)
        self._runs = [[seq, seq], *self._runs][:_OPEN_RUNS]


def loss_by_source(batches: Iterable[NDArray[np.int64]]) -> dict[int, Delivery]:
    """From `source << 48 | seq` of each fresh packet, in any order."""
    runs: list[tuple[int, int, int]] = []
    for batch in batches:
        ids = np.sort(batch)
        starts = np.flatnonzero(np.diff(ids, prepend=-2 * MAX_GAP) > MAX_GAP)
        sizes = np.diff(starts, append=len(ids))
        runs += np.column_stack([ids[starts], ids[starts + sizes - 1], sizes]).tolist()
    sources: dict[int, Delivery] = defaultdict(Delivery)
    end = -2 * MAX_GAP
    for first, last, size in sorted(runs):
        delivery = sources[first >> 48]
        if first - end > MAX_GAP:
            delivery.reboots += bool(delivery.received)
            end = first - 1
        delivery.received += size
        delivery.sent += max(0, last - end)
        end = max(end, last)
    return dict(sources)


def record_route(record: Record) -> NodePath | None:
    """The path, if it is evidence of a route: not a guess, a repeat or a forgery."""
    return record.path if record.fresh and record.status != "guess" else None


class RouteChange(NamedTuple):
    time: float | None
    source: int
    old: NodePath | None
    new: NodePath


def route_changes(records: Iterable[Record]) -> Iterator[RouteChange]:
    """A source's first route counts as a change from None."""
    routes: dict[int, NodePath] = {}
    for record in records:
        if (path := record_route(record)) and routes.get(record.source) != path:
            yield RouteChange(record.time, record.source, routes.get(record.source), path)
            routes[record.source] = path


def stored_loss(
    database: Path, wanted: Filter, last: int | None, progress: Progress
) -> dict[int, Delivery]:
    pages = scan(database, wanted, ["source << 48 | seq"], FRESH, progress, last=last)
    return loss_by_source(integers(ids) for (ids,) in pages)


def stored_route_changes(
    database: Path, wanted: Filter, last: int | None, progress: Progress
) -> Iterator[RouteChange]:
    """What `route_changes` gives for the same records."""
    routes: dict[int, NodePath] = {}
    with closing(connect_to_read(database)) as connection, explained(database):
        for ids, texts in scan(database, wanted, ["id", "path"], _ROUTED, progress, last=last):
            codes: dict[str, int] = defaultdict(count().__next__)
            code = np.fromiter(map(codes.__getitem__, texts.split(" ")), np.int64)
            paths, rows = list(map(read_path, codes)), integers(ids)
            order = np.argsort(np.array([path[0] for path in paths], np.uint8)[code], kind="stable")
            changes = np.sort(order[np.diff(code[order], prepend=-1) != 0])
            for row, index in zip(rows[changes].tolist(), code[changes].tolist(), strict=True):
                path = paths[index]
                if routes.get(path[0]) != path:
                    found = connection.execute("SELECT time FROM records WHERE id = ?", (row,))
                    for (time,) in found.fetchall():  # unless it has just expired
                        yield RouteChange(time, path[0], routes.get(path[0]), path)
                    routes[path[0]] = path
