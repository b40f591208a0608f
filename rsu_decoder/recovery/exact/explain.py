"""Looks for the one fault that would have made a field which no path explains.

Walks out from the source and walks back from the RSU are joined wherever their signatures add up to
the field. Two that meet at a node are a route, which may loop. Two with a gap between them are a
route with one edge unsigned: one signature short of the hop count if that relay counted its hop.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.common.words import count
from rsu_decoder.recovery.exact.beam import Bytes, Level
from rsu_decoder.recovery.result import NodePath, first_cycle

_MAX_JOINS = 2000  # so many only where signatures are too short to single out any cause


class Route(NamedTuple):
    nodes: NodePath
    unsigned: int | None
    """The index in `nodes` of the relay that did not sign."""

    @property
    def loops(self) -> bool:
        return len(set(self.nodes)) < len(self.nodes)


class Explanation(NamedTuple):
    detail: str | None = None
    loop: NodePath | None = None


def find_fault(
    codebook: Codebook,
    outward: Sequence[Level],
    inward: Sequence[Level],
    hops: int,
    last_relay: int | None,
) -> Explanation:
    """Item i of `outward` and of `inward` holds the walks of i hops from that end."""
    joins = list(islice(_joins(outward, inward, hops), _MAX_JOINS))
    if len(joins) == _MAX_JOINS:
        return Explanation()
    causes = {}
    for start, end in joins:
        route = _route(codebook, start, end, hops)
        if route is None:
            continue
        if route.unsigned is None and not route.loops:
            return Explanation()  # a clean path fits, so it is the last relay that is in doubt
        if last_relay in (None, route.nodes[-2]):
            # Two loops through one node give the same sum in either order.
            causes[tuple(sorted(pairwise(route.nodes))), route.unsigned] = route
    if len(causes) == 1:
        return _describe(*causes.values(), hops=hops)
    # Where several faults fit, name only a loop: loops happen in any mesh, and accuse no relay.
    loops = [route for route in causes.values() if route.loops]
    if not loops:
        return Explanation()
    plainest = min(loops, key=lambda route: (-len(set(route.nodes)), route.nodes))
    others = count(len(causes) - 1, "other fault")
    detail, loop = _describe(plainest, hops=hops)
    return Explanation(f"{detail}; {others} would fit too", loop)


def _joins(
    outward: Sequence[Level], inward: Sequence[Level], hops: int
) -> Iterator[tuple[NodePath, NodePath]]:
    field = outward[0].residues
    for end_hops, ends in enumerate(inward):
        starts = outward[max(1, hops - end_hops - 1) : hops - end_hops + 1]
        if not starts:
            continue
        rows_by_sum: dict[bytes, list[int]] = {}
        for row, total in enumerate(_keys(field - ends.residues)):
            rows_by_sum.setdefault(total, []).append(row)
        for level in starts:
            for start_row, residue in enumerate(_keys(level.residues)):
                for row in rows_by_sum.get(residue, ()):
                    start, end = level.walks[start_row], ends.walks[row, ::-1]
                    yield tuple(start.tolist()), tuple(end.tolist())


def _keys(rows: Bytes) -> list[bytes]:
    keys: list[bytes] = rows.view(f"V{rows.shape[1]}").ravel().tolist()
    return keys


def _route(codebook: Codebook, start: NodePath, end: NodePath, hops: int) -> Route | None:
    if start[-1] == end[0]:
        nodes = start + end[1:]
        return Route(nodes, None) if len(nodes) == hops + 1 else None
    route = Route(start + end, len(start) - 1)
    return None if route.loops or codebook.rows[start[-1], end[0]] < 0 else route


def _describe(route: Route, *, hops: int) -> Explanation:
    nodes = route.nodes
    if cycle := first_cycle(nodes):
        cause = f"a routing loop {_spell(cycle)}"
    else:
        assert route.unsigned is not None
        uncounted = " or counting the hop" if len(nodes) > hops + 1 else ""
        cause = f"relay {nodes[route.unsigned]} forwarding without signing{uncounted}"
    return Explanation(f"fits {cause}, on the route {_spell(nodes)}", nodes if cycle else None)


def _spell(nodes: NodePath) -> str:
    return " → ".join(str(node) if node else "RSU" for node in nodes)
