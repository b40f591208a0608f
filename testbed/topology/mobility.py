"""Vehicles that hear each other within a fixed range."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence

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

    def why_cut_off(self, duration_s: float) -> str | None:
        first_s = min(track.start_s for track in self._tracks)
        if first_s >= duration_s:
            return f"the first vehicle appears at {first_s:g} s, after the run; raise --duration"
        rsus = self._places[self._radios <= RSU]
        gap_m, place = min(
            ((abs(place - rsu), place) for rsu in rsus for place in self._nearest(rsu, duration_s)),
            key=lambda pair: pair[0],
        )
        if gap_m <= self._range_m:
            return None
        return (
            f"no vehicle comes nearer to an RSU than {gap_m:,.0f} m, at {place.real:.0f},"
            f"{place.imag:.0f}, and the range is {self._range_m:g} m; move --rsu or raise --range"
        )

    def _nearest(self, rsu: complex, duration_s: float) -> Iterator[complex]:
        """Of each leg that is driven within the run, the point nearest to `rsu`."""
        for track in self._tracks:
            ends_s = [*(leg[0] for leg in track.legs[1:]), duration_s]
            for leg, ((start_s, start, _, _), end_s) in enumerate(
                zip(track.legs, ends_s, strict=True)
            ):
                if track.start_s < duration_s and (start_s < duration_s or not leg):
                    way = track.place(leg, min(end_s, duration_s)) - start
                    share = ((rsu - start) / way).real if way else 0
                    yield start + way * min(1, max(0, share))

    def _move_to(self, step: int) -> None:
        if step != self._step:
            self._step, self._reach = step, {}
            time_s = (step + 1) * _STEP_S  # the step's end, so that a jump within it has happened
            self._places[1 : 1 + len(self._tracks)] = [
                track.place(max(0, bisect_right(starts, time_s) - 1), time_s)
                for track, starts in zip(self._tracks, self._starts, strict=True)
            ]
