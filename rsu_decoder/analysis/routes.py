"""The routes that records show."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rsu_decoder.pipeline.record import Record
from rsu_decoder.recovery.result import NodePath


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
