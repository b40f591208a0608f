"""Vehicles that hear each other within a fixed range."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence

import numpy as np

from node_firmware.wire import RSU
from testbed.topology.track import Track

_STEP_S = 0.1  # places are worked out this often: three metres on a motorway


class Mobility:
    """The vehicles become nodes 1, 2, ... in the order given."""

    moves = True

    def __init__(
        self, tracks: Mapping[str, Track], range_m: float, rsus: Sequence[complex], pdr: float
    ) -> None:
        self.rsus = len(rsus)
        self._tracks = list(tracks.values())
        self._starts = [[leg[0] for leg in track.legs] for track in self._tracks]
        self._range_m = range_m
        self._pdr = pdr
        self._places = np.array([rsus[0], *[0j] * len(tracks), *rsus[:0:-1]], complex)
        self._radios = np.array([*range(len(tracks) + 1), *range(1 - len(rsus), 0)])
        self._step = -1
        self._reach: dict[int, dict[int, float]] = {}

    def reach(self, node: int, time_s: float) -> Mapping[int, float]:
        self._move_to(int(time_s / _STEP_S))
        if node not in self._reach:
            near = self._radios[abs(self._places - self._places[node]) <= self._range_m]
            self._reach[node] = {other: self._pdr for other in near.tolist() if other != node}
        return self._reach[node]

    def switches(self) -> list[tuple[float, int, bool]]:
        switches = []
        for node, track in enumerate(self._tracks, RSU + 1):
            # A vehicle is there from the start, unless its first switch turns it on later.
            if not track.switches or not track.switches[0][1]:
                switches.append((0.0, node, True))
            switches += [(time_s, node, on) for time_s, on in track.switches]
        return switches

    def _move_to(self, step: int) -> None:
        if step != self._step:
            self._step, self._reach = step, {}
            time_s = (step + 1) * _STEP_S  # the step's end, so that a jump within it has happened
            self._places[1 : 1 + len(self._tracks)] = [
                track.place(max(0, bisect_right(starts, time_s) - 1), time_s)
                for track, starts in zip(self._tracks, self._starts, strict=True)
            ]
