"""Loops that last. One that catches a packet or two is a route changing, and nobody's fault."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.history import History
from rsu_decoder.blame.packets import Fate
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath

_LEAST_PACKETS = 8
_LEAST_SHARE = 0.01  # of its sources' packets


def loops(history: History, network: Network) -> Iterator[Finding]:
    """From packets with no bad seal: anyone can forge a field that claims a loop."""
    packets = history.packets
    caught: dict[NodePath, list[int]] = defaultdict(list)
    for index in np.flatnonzero(packets.fate == Fate.LOOPED).tolist():
        caught[_cycle(packets.path(packets.route[index]))].append(index)
    sent = np.bincount(packets.source, minlength=256)
    for cycle, indices in caught.items():
        sources, times = np.unique(packets.source[indices]), history.time[indices]
        if len(indices) >= max(_LEAST_PACKETS, _LEAST_SHARE * sent[sources].sum()):
            yield Finding(
                nodes=cycle,
                kind="loop",
                packets=len(indices),
                text=f"packets go round {network.spell((*cycle, cycle[0]))} "
                f"({len(indices):,}, from {count(len(sources), 'source')})",
                sources=tuple(sources.tolist()),
                since=history.stamp(times.min()),
                until=history.stamp(times.max()),
            )


def _cycle(walk: NodePath) -> NodePath:
    """Its first, from the lowest node."""
    end = next(index for index, node in enumerate(walk) if node in walk[:index])
    cycle = walk[walk.index(walk[end]) : end]
    start = cycle.index(min(cycle))
    return cycle[start:] + cycle[:start]
