"""The interface that the simulator asks about links.

A radio is known by its node's id. Every RSU is node 0, so their radios are 0, -1, -2 and so on.
"""

from collections.abc import Container, Mapping
from typing import Protocol


class Topology(Protocol):
    rsus: int
    moves: bool

    def reach(self, node: int, time_s: float) -> Mapping[int, float]:
        """For each radio that `node` can reach, the chance that one frame arrives."""

    def switches(self) -> list[tuple[float, int, bool]]:
        """When each node other than the RSUs is switched on (True) and off."""

    def why_cut_off(self, duration_s: float) -> str | None:
        """Why no node can reach an RSU in a run of this length, and the fix. None if one can."""


def rsu_name(index: int) -> str:
    """Of the RSU whose radio is `-index`, where there are several."""
    return f"rsu{index + 1}"


def hops_to_rsu(topology: Topology, time_s: float, on: Container[int]) -> dict[int, int]:
    """The fewest hops of each radio that is joined to an RSU by links that work both ways."""
    ring = [-index for index in range(topology.rsus) if -index in on]
    hops = dict.fromkeys(ring, 0)
    while ring:
        inner, ring = ring, []
        for node in inner:
            for other in topology.reach(node, time_s):
                if other not in hops and other in on and node in topology.reach(other, time_s):
                    hops[other] = hops[node] + 1
                    ring.append(other)
    return hops
