"""Nodes that have fallen silent, put down to what their last routes share.

Among vehicles silence is the way of things, and there nobody is named for it.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.history import History
from rsu_decoder.blame.outages import Outages
from rsu_decoder.blame.packets import Fate
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath

_MISSED = 6  # turns in a row, at the least
_MIN_SILENT_S = 60.0
_LONGER = 2.0  # times its longest pause before: an application may send only now and then
_TOGETHER = 3  # intervals
_LEAST_HEARD = 3
_MOVING_EVENTS, _MOVING_SHARE = 3, 0.15  # nodes that leave one by one; and of all nodes


def silences(history: History, outages: dict[int, Outages], network: Network) -> Iterator[Finding]:
    last = _last_heard(history, outages)
    if not last or history.is_moving:
        return
    packets, end = history.packets, history.time.max()
    senders = np.flatnonzero(np.bincount(packets.source[history.heard]))
    latest, _ = history.around(senders, np.full(len(senders), end))
    routes = dict(zip(senders.tolist(), map(packets.path, history.route_of(latest)), strict=True))
    groups = _by_culprit(last, routes, _TOGETHER * history.usual_interval)
    if len(groups) > max(_MOVING_EVENTS, _MOVING_SHARE * len(senders)):
        return
    for culprit, nodes in groups.items():
        missed = sum(int((end - last[node]) / history.interval[node]) for node in nodes)
        name, behind = network.name(culprit), count(len(set(nodes) - {culprit}), "node")
        if culprit not in last:
            text = f"relay {name} still sends, but the {behind} behind it fell silent together"
        elif nodes[1:]:
            text = f"relay {name} fell silent, and with it the {behind} behind it"
        else:
            text = f"node {name} fell silent"
        yield Finding(
            nodes=(culprit,),
            kind="silence",
            packets=missed,
            text=f"{text} (about {count(missed, 'packet')} missed)",
            sources=tuple(sorted(nodes)),
            since=history.stamp(max(last[node] for node in nodes)),
        )


def _last_heard(history: History, outages: dict[int, Outages]) -> dict[int, float]:
    """Of each silent node."""
    packets, heard, end = history.packets, history.heard, history.time.max()
    starts = np.searchsorted(packets.source[heard], np.arange(257))
    bad = np.flatnonzero(packets.fate > Fate.LOOPED)
    last = {}
    for node in np.flatnonzero(np.diff(starts) >= _LEAST_HEARD).tolist():
        newest = heard[starts[node + 1] - 1]
        since = history.time[newest]
        limit_s = max(_MIN_SILENT_S, _MISSED * history.interval[node])
        if end - since <= limit_s:
            continue
        deaf_s = outages[packets.rsu[newest]].within(np.array([since]), np.array([end]))[0]
        pause_s = np.diff(history.time[heard[starts[node] : starts[node + 1]]]).max()
        is_spoilt = (history.time[bad[packets.source[bad] == node]] > end - limit_s).any()
        if end - since - deaf_s > max(limit_s, _LONGER * pause_s) and not is_spoilt:
            last[node] = float(since)
    return last


def _by_culprit(
    last: dict[int, float], routes: dict[int, NodePath], together_s: float
) -> dict[int, list[int]]:
    groups: dict[int, list[int]] = defaultdict(list)
    for node, time in last.items():
        gone = [n for n in routes[node] if abs(last.get(n, np.inf) - time) <= together_s]
        groups[gone[-1] if gone else node].append(node)
    # A live relay answers for its children when all of them went at once.
    for parent in routes.keys() - last.keys():
        children = [node for node, route in routes.items() if route[1:2] == (parent,)]
        if children[1:] and all(child in groups for child in children):
            times = [last[child] for child in children]
            if max(times) - min(times) <= together_s:
                groups[parent] = [node for child in children for node in groups.pop(child)]
    return groups
