"""One time scale for records whose clocks differ and step.

A source's ids rise steadily whatever any clock does. So where two of its packets were stamped by
different clocks, their ids tell how far apart those clocks are.
"""

from collections import defaultdict

import numpy as np

from rsu_decoder.blame.packets import Array, Packets
from rsu_decoder.pipeline.repeats import MAX_GAP

_STEP_BACK_S = 5.0  # less does no harm
_STEP_AHEAD_S = 3600.0  # less is taken for an outage, which is excused
_TICK_S = 1e-6  # keeps apart the packets that one read of the port brought
_SAMPLE = 2000  # of a source's packets, enough for a median


def intervals(source: Array, seq: Array, time: Array) -> Array:
    """The usual time from one id to the next, by node. The packets are sorted by source and id."""
    usual = np.full(256, np.nan)
    starts = np.searchsorted(source, np.arange(257))
    for node in np.flatnonzero(np.diff(starts) > 1):
        own = slice(starts[node], min(starts[node + 1], starts[node] + _SAMPLE))
        ids, spans = np.diff(seq[own]), np.diff(time[own])
        is_step = (ids > 0) & (ids <= MAX_GAP) & (spans > 0)
        if is_step.any():
            usual[node] = np.median(spans[is_step] / ids[is_step])
    is_known = ~np.isnan(usual)
    return np.where(is_known, usual, np.median(usual[is_known]) if is_known.any() else 1.0)


def common_time(packets: Packets, by_id: Array) -> Array:
    """`by_id` picks the genuine packets, sorted by source and id."""
    time = np.nan_to_num(packets.time) + _TICK_S * np.arange(len(packets))
    clock = np.zeros(len(packets), np.int64)
    follows: dict[int, tuple[int, float]] = {}
    clocks = 0
    for rsu in np.flatnonzero(np.bincount(packets.rsu)):
        own = np.flatnonzero(packets.rsu == rsu)
        steps = np.diff(time[own])
        breaks = np.flatnonzero((steps < -_STEP_BACK_S) | (steps > _STEP_AHEAD_S))
        clock[own] = clocks + np.searchsorted(breaks, np.arange(len(own)))
        for index, step in enumerate(steps[breaks].tolist(), clocks + 1):
            follows[index] = index - 1, min(step, 0.0)
        clocks += len(breaks) + 1
    if clocks == 1:
        return np.asarray(time)
    leads = _leads(packets.source[by_id], packets.seq[by_id], time[by_id], clock[by_id])
    aligned: Array = time - _offsets(clocks, leads, follows)[clock]
    return aligned


def _leads(source: Array, seq: Array, time: Array, clock: Array) -> dict[int, dict[int, float]]:
    """For each clock, how far ahead of it the others are."""
    at = np.flatnonzero((np.diff(clock) != 0) & (source[1:] == source[:-1]))
    at = at[seq[at + 1] - seq[at] <= MAX_GAP]
    expected = (seq[at + 1] - seq[at]) * intervals(source, seq, time)[source[at]]
    lead = time[at + 1] - time[at] - expected
    samples = defaultdict(list)
    for a, b, seconds in zip(clock[at].tolist(), clock[at + 1].tolist(), lead, strict=True):
        samples[a, b].append(seconds)
        samples[b, a].append(-seconds)
    leads: dict[int, dict[int, float]] = defaultdict(dict)
    for (a, b), seen in sorted(samples.items(), key=lambda item: -len(item[1])):
        leads[a][b] = float(np.median(seen))
    return leads


def _offsets(
    clocks: int, leads: dict[int, dict[int, float]], follows: dict[int, tuple[int, float]]
) -> Array:
    """Where no id ties a clock to the others, it goes on from where its RSU's last one stopped."""
    offsets: dict[int, float] = {}
    for first in range(clocks):
        if first in offsets:
            continue
        before, step = follows.get(first, (first, 0.0))
        offsets[first] = offsets.get(before, 0.0) + step
        reached = [first]
        for clock in reached:
            for other, lead in leads[clock].items():
                if other not in offsets:
                    offsets[other] = offsets[clock] + lead
                    reached.append(other)
    return np.array([offsets[clock] for clock in range(clocks)])
