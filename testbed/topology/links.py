"""Links that do not change."""

from collections.abc import Iterable, Mapping
from itertools import permutations

from node_firmware.wire import RSU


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
