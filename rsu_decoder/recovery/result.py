"""What every recovery algorithm answers, and the interface they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from numpy.typing import NDArray

Status = Literal["unique", "matched", "guess", "ambiguous", "inconsistent", "undecided"]
NodePath = tuple[int, ...]
Provenance = Sequence[float] | NDArray[Any]

MAX_CANDIDATES = 8  # enough for a path seal to choose from; keeps a record small
FLOAT_TOLERANCE = 1e-5  # of the largest entry: lets through float32, or sums cut to six digits


@dataclass(frozen=True)
class Recovery:
    """A path runs from the source to 0. `detail` says, for people, why there is none."""

    status: Status
    path: NodePath | None = None
    candidates: tuple[NodePath, ...] = ()
    detail: str | None = None
    loop: NodePath | None = None
    """The whole route, from the source to 0, of a packet that passed some node twice."""


class Recoverer(Protocol):
    def recover(
        self, source: int, hops: int, provenance: Provenance, last_relay: int | None = None
    ) -> Recovery:
        """`last_relay` is the node before the RSU (the source itself at one hop), if known."""


def first_cycle(route: NodePath) -> NodePath | None:
    """The first stretch that comes back to its start, such as (2, 3, 2). None if there is none."""
    for end, node in enumerate(route):
        if node in route[:end]:
            return route[route.index(node) : end + 1]
    return None


def conclude(paths: Sequence[NodePath], *, exhaustive: bool) -> Recovery:
    """The status earned by a search that found `paths`, each of which explains the field."""
    if len(paths) > 1:
        return Recovery("ambiguous", candidates=tuple(sorted(paths)[:MAX_CANDIDATES]))
    if paths:
        return Recovery("unique" if exhaustive else "matched", paths[0])
    return Recovery("inconsistent" if exhaustive else "undecided")
