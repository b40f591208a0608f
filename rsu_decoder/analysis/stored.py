"""Loss and changes of route over millions of stored records."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from itertools import count
from pathlib import Path

import numpy as np

from rsu_decoder.analysis.loss import Delivery, loss_by_source
from rsu_decoder.analysis.routes import RouteChange
from rsu_decoder.common.progress import Progress
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.store.database import connect_to_read, explained
from rsu_decoder.store.query import Filter
from rsu_decoder.store.rows import FRESH, read_path
from rsu_decoder.store.scan import integers, scan

_ROUTED = f"{FRESH} AND status != 'guess' AND path NOT NULL"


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
