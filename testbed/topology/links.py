"""Links that do not change."""

from collections.abc import Iterable, Mapping
from itertools import permutations

from node_firmware.wire import RSU

_HOPELESS_PDR = 0.2


class LinkTable:
    moves = False

    def __init__(self, links: Mapping[tuple[int, int], float]) -> None:
        self.links = links
        self._reach: dict[int, dict[int, float]] = {}
        for (src, dst), pdr in sorted(links.items()):
            self._reach.setdefault(dst, {})
            heard_by = self._reach.setdefault(src, {})
            if pdr:
                heard_by[dst] = pdr
        self.rsus = 1 - min([RSU, *self._reach])

    @classmethod
    def desk(cls, nodes: Iterable[int], pdr: float = 1.0) -> "LinkTable":
        """Every radio hears every other."""
        return cls(dict.fromkeys(permutations(nodes, 2), pdr))

    def reach(self, node: int, time_s: float) -> Mapping[int, float]:
        return self._reach.get(node, {})

    def switches(self) -> list[tuple[float, int, bool]]:
        return [(0.0, node, True) for node in sorted(self._reach) if node > RSU]

    def why_cut_off(self, duration_s: float) -> str | None:
        both_ways = (
            min(pdr, self.links.get((dst, src), 0))
            for (src, dst), pdr in self.links.items()
            if dst <= RSU < src
        )
        if not (best := max(both_ways, default=0)):
            return (
                "no link to the RSU works both ways, as a route must; if each row of the file "
                "means both directions, add --undirected"
            )
        if best < _HOPELESS_PDR:
            return (
                f"the best link to the RSU carries only {best:.2g} of the frames; check the scale "
                "of the file's qualities, or name another RSU with --root"
            )
        return None
