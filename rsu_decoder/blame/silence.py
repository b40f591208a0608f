"""Packets that never came and left no gap, because their sources are no longer heard at all.

Two things give them away. A node that was heard falls silent (liveness.py says when), and those
that do so together are put down to the relay that their routes share. Or a relay's reports count
more packets sent than ever arrived through it, which also finds sources that were never heard.

A node that has died looks just like one whose parent drops its packets, until that parent's count
has had time to show which it is. Among vehicles silence is normal, and is no finding.
"""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.history import History
from rsu_decoder.blame.liveness import (
    RHYTHM_PACKETS,
    Activity,
    is_still_revoked,
    listening_s,
    rhythm,
)
from rsu_decoder.blame.node_reports import NodeReports, Period, time_of
from rsu_decoder.blame.packet_faults import LONG_GAP, Gaps, overlap
from rsu_decoder.blame.packets import NO_ROUTE, Array, Fate, hops_of, route_table
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.store.query import Outage

_LEAST_READINGS = 4  # fewer may fall into a rhythm by chance
_TOGETHER = 3  # intervals, within which nodes that fall silent do so together
_LEAVERS, _LEAVER_SHARE = 3, 0.15  # where more nodes leave one by one, they are taken to move
_LEAST_MISSING = 15  # packets, beyond the slack of each period
_SLACK, _SLACK_SHARE = 2, 0.01  # packets under way when a report is made; and of those sent
_UNSEEN = 0.1  # of a period may lie before the first record
_OWN_LOSS = 0.2  # a relay that loses more of its own packets is a victim, whatever its count
_PLAIN_LOSS = 0.15  # a relay that leaves so many short gaps is better placed by those
_NEARLY_ALL = 0.8


class Dropper(NamedTuple):
    """A relay whose count of packets sent is well above what arrived through it."""

    node: int
    parent: int
    since: float
    until: float
    missing: int
    lost: int
    """More packets of others, whose loss left short gaps."""
    relayed: int
    """The packets of others that did arrive through it."""


class _Quiet(NamedTuple):
    """A node that is silent."""

    since: float
    interval_s: float
    missed: int


class _Arrivals(NamedTuple):
    """What became of a node's packets, in each period between two of its reports."""

    own: Array
    own_lost: Array
    relayed: Array
    relayed_lost: Array
    """In short gaps, which can be placed on a route."""
    unplaced: Array
    """Packets with no known path, any of which it may have sent."""


def find_droppers(
    history: History, gaps: Gaps, outages: Sequence[Outage], reports: NodeReports
) -> list[Dropper]:
    """Every relay before a dropper has too high a count as well, so only the last one is kept."""
    # Where a node's reports were lost, its other packets may have been lost with no gap to show it.
    periods = [period for own in reports.periods.values() for period in own if period.is_next]
    if not periods:
        return []
    node = np.array([period.report.node for period in periods])
    since, until = (
        history.time_of(np.array([period[:2] for period in periods]).ravel()).reshape(-1, 2).T
    )
    sent = np.array([one.counters["sent"] for one in periods])
    own, own_lost, relayed, relayed_lost, unplaced = _arrivals(
        history, gaps, reports, node, since, until
    )
    missing = sent - own - own_lost - relayed - relayed_lost - unplaced
    is_usable = ~overlap(outages, since, until) & (own_lost <= _OWN_LOSS * (own + own_lost))
    # The reports may reach further than the records, as when only the newest of those were read.
    is_usable &= (since > -_UNSEEN * (until - since)) & (until <= history.time.max())
    slack = _SLACK + sent * np.where(since < 0, 2 * _UNSEEN, _SLACK_SHARE)
    excess = np.where(is_usable, missing - slack, 0)
    found, routes = {}, {}
    for one in np.unique(node[excess > 0]).tolist():
        at = np.flatnonzero((node == one) & is_usable)
        at = at[_best_run(excess[at])]
        if excess[at].sum() < _LEAST_MISSING:
            continue
        routes[one] = _upstream(history, one, since[at[0]], until[at[-1]], periods[at[-1]])
        if routes[one]:
            totals = (int(column[at].sum()) for column in (missing, relayed_lost, relayed))
            found[one] = Dropper(one, routes[one][0], since[at[0]], until[at[-1]], *totals)

    def is_explained_by(dropper: Dropper, other: int) -> bool:
        stamps = (history.stamp(time) or 0.0 for time in (dropper.since, dropper.until))
        totals = reports.totals(other, *stamps)
        dropped = totals["hop_limit"] + totals["queue_full"] + totals["no_route"]
        return 2 * (dropped + (found[other].missing if other in found else 0)) >= dropper.missing

    return [
        one
        for one in found.values()
        if not any(is_explained_by(one, other) for other in routes[one.node])
        and one.lost < max(one.missing, _PLAIN_LOSS * one.relayed)
    ]


def _arrivals(
    history: History, gaps: Gaps, reports: NodeReports, node: Array, since: Array, until: Array
) -> _Arrivals:
    packets = history.packets
    span = float(max(history.time.max(), until.max()) - min(0, since.min())) + 1

    def within(keys: Array, weights: Array | None = None, *, of: Array = node) -> Array:
        """The weights of the keys, each made of a node and a time, that fall in each period."""
        order = np.argsort(keys)
        sums = np.append(0, np.cumsum(np.ones(len(keys)) if weights is None else weights[order]))
        first, last = np.searchsorted(keys[order], [of * span + since, of * span + until], "right")
        total: Array = sums[last] - sums[first]
        return total

    def relayed_by(routes: Array, route: Array, time: Array, weights: Array) -> Array:
        hops = (one for one in hops_of(routes, route) if one[0])
        parts = (within(sender * span + time[at], weights[at]) for _, at, sender, _ in hops)
        return sum(parts, np.zeros(len(node)))

    recent = np.flatnonzero(history.time >= since.min())
    is_placed = (packets.route != NO_ROUTE) & (packets.fate != Fate.BAD_SEAL)
    is_placed[history.odd] = False
    placed, unplaced = recent[is_placed[recent]], recent[~is_placed[recent]]
    own = within(packets.source[placed] * span + history.time[placed])
    relayed = relayed_by(
        packets.routes, packets.route[placed], history.time[placed], np.ones(len(placed))
    )
    unknown = within(history.time[unplaced], of=np.zeros(len(node)))

    brought = [one for own_reports in reports.by_node.values() for one in own_reports]
    time = history.time_of(np.array([time_of(one) for one in brought]))
    own += within(np.array([one.node for one in brought]) * span + time)
    paths = route_table([one.record.path or () for one in brought])
    relayed += relayed_by(paths, np.arange(len(brought)), time, np.ones(len(brought)))

    time, short = (gaps.since + gaps.until) / 2, gaps.lost * (gaps.lost <= LONG_GAP)
    own_lost = within(packets.source[gaps.before] * span + time, gaps.lost)
    relayed_lost = relayed_by(packets.routes, packets.route[gaps.before], time, short)
    return _Arrivals(own, own_lost, relayed, relayed_lost, unknown)


def _best_run(values: Array) -> slice:
    """The neighbouring values that have the highest sum."""
    sums = np.append(0, np.cumsum(values))
    stop = int((sums - np.minimum.accumulate(sums)).argmax())
    return slice(int(sums[:stop].argmin()), stop)


def _upstream(history: History, node: int, since: float, until: float, last: Period) -> list[int]:
    """The nodes that its own packets passed in that time, those of its last report first."""
    packets, routed = history.packets, history.routed
    own = routed[packets.source[routed] == node]
    routes = np.unique(
        packets.route[own[(since <= history.time[own]) & (history.time[own] <= until)]]
    )
    paths = [last.report.record.path or (), *map(packets.path, routes)]
    return list(dict.fromkeys(other for path in paths for other in path[1:]))


def silence_findings(
    history: History,
    outages: Sequence[Outage],
    reports: NodeReports,
    droppers: Sequence[Dropper],
    excused: Container[int],
    network: Network,
) -> Iterator[Finding]:
    """The droppers, each with its victims, and then the other nodes that are silent."""
    activities = _activities(history, reports)
    routes = {node: activity.route or (node, 0) for node, activity in activities.items()}
    silent = {} if history.is_moving else _silent(history, outages, activities, network)
    silent = {node: quiet for node, quiet in silent.items() if node not in excused}
    for dropper in droppers:
        victims = [node for node in silent if dropper.node in routes[node][1:]]
        silent = {node: quiet for node, quiet in silent.items() if node not in victims}
        yield _dropper_finding(history, dropper, victims, network)
    groups = _by_culprit(silent, routes, _last_relayed(history))
    if len(groups) > max(_LEAVERS, _LEAVER_SHARE * len(activities)):
        return
    for culprit, nodes in groups.items():
        since, missed = max(silent[n].since for n in nodes), sum(silent[n].missed for n in nodes)
        name, others = network.name(culprit), len(set(nodes) - {culprit})
        behind = "node" if others == 1 else count(others, "node")
        stamp, parent, doubt = history.stamp(since), routes[culprit][1], ""
        if culprit not in silent:
            text = f"relay {name} still sends, but the {behind} behind it fell silent together"
            doubt = "it drops their packets or they lost power together"
        elif nodes[1:]:
            text = f"relay {name} fell silent, and with it the {behind} behind it"
        else:
            text = f"node {name} fell silent"
        if culprit in silent:
            # By then a parent that drops their packets would have been found.
            told_by = since + 2 * _LEAST_MISSING / sum(1 / silent[n].interval_s for n in nodes)
            told = max((period.until for period in reports.periods.get(parent, ())), default=0.0)
            # And any node may have moved to a relay that is known to drop packets.
            if droppers or (parent and told < (history.stamp(told_by) or np.inf)):
                doubt = "it has stopped or a relay drops its packets"
        is_revoked = is_still_revoked(network, culprit, stamp)
        if nodes[1:] or not is_revoked:
            yield Finding(
                nodes=(culprit,),
                kind="silence",
                packets=missed,
                text=f"{text} (about {count(missed, 'packet')} missed)"
                + f". The records cannot tell whether {doubt}" * bool(doubt),
                cause="revoked" if is_revoked else None,
                sources=tuple(sorted(nodes)),
                since=stamp,
                sure=not doubt,
            )


def _dropper_finding(
    history: History, dropper: Dropper, victims: list[int], network: Network
) -> Finding:
    """A parent that drops some sources and leaves them out of its count would look the same."""
    node, parent, since, until, missing, lost, relayed = dropper
    missing += lost
    carried = missing + relayed
    is_sure = not parent or missing >= _NEARLY_ALL * carried
    doubt = f". If the count of relay {network.name(parent)} is false, that one may be the cause"
    return Finding(
        nodes=(node,) if is_sure else (node, parent),
        kind="loss",
        packets=missing,
        text=f"relay {network.name(node)} reports passing on about {carried:,} packets, but "
        f"{missing:,} of them never arrived, though its own do" + doubt * (not is_sure),
        cause="drops",
        sources=tuple(sorted(victims)),
        since=history.stamp(max(0.0, since)),
        until=history.stamp(until),
        sure=is_sure,
        carried=carried,
    )


def _activities(history: History, reports: NodeReports) -> dict[int, Activity]:
    """Of each node that was heard. Relaying is left out."""
    packets, heard = history.packets, history.heard
    activities: dict[int, Activity] = defaultdict(Activity)
    starts = np.searchsorted(packets.source[heard], np.arange(257))
    senders = np.flatnonzero(np.diff(starts))
    latest, _ = history.around(senders, np.full(len(senders), history.time.max()))
    for node, route in zip(senders.tolist(), history.route_of(latest), strict=True):
        own, activity = heard[starts[node] : starts[node + 1]], activities[node]
        time, seq = history.time[own], packets.seq[own]
        activity.readings.extend(zip(time[-RHYTHM_PACKETS:], seq[-RHYTHM_PACKETS:], strict=True))
        activity.longest_pause_s = np.diff(time)[np.diff(seq) == 1].max(initial=0)
        activity.last_heard, activity.rsu = time[-1], packets.rsu_names[packets.rsu[own[-1]]]
        activity.route = packets.path(route) if route != NO_ROUTE else None
    for node, own_reports in reports.by_node.items():
        activity, records = activities[node], [one.record for one in own_reports[-RHYTHM_PACKETS:]]
        times = history.time_of(np.array([record.time for record in records])).tolist()
        activity.reports.extend(zip(times, (record.seq for record in records), strict=True))
        activity.app_mark = own_reports[-1].app_mark
        if activity.last_heard is None or times[-1] > activity.last_heard:
            activity.last_heard, activity.rsu = times[-1], records[-1].rsu
            activity.route = records[-1].path or activity.route
    return activities


def _silent(
    history: History, outages: Sequence[Outage], activities: dict[int, Activity], network: Network
) -> dict[int, _Quiet]:
    """One whose packets still arrive, if only with bad seals, is not among them."""
    packets = history.packets
    end = max(history.time.max(), *(one.last_heard or 0.0 for one in activities.values()))
    last_bad = np.full(256, -np.inf)
    bad = packets.fate == Fate.BAD_SEAL
    np.maximum.at(last_bad, packets.source[bad], history.time[bad])
    silent = {}
    for node, activity in activities.items():
        interval_s, limit_s = rhythm(network, node, activity, _LEAST_READINGS)
        since = activity.last_heard or 0.0
        if interval_s and limit_s and last_bad[node] < end - limit_s:
            quiet_s = listening_s(since, end, outages, activity.rsu)
            if quiet_s > limit_s:
                silent[node] = _Quiet(float(since), interval_s, int(quiet_s / interval_s))
    return silent


def _last_relayed(history: History) -> Array:
    """For each node, when it last passed on a packet that arrived."""
    packets, routed = history.packets, history.routed
    by_route, last = np.full(len(packets.routes), -np.inf), np.full(256, -np.inf)
    np.maximum.at(by_route, packets.route[routed], history.time[routed])
    np.maximum.at(last, packets.routes[:, 1:], by_route[:, None])
    return last


def _by_culprit(
    silent: dict[int, _Quiet], routes: dict[int, NodePath], last_relayed: Array
) -> dict[int, list[int]]:
    """A silent relay answers for those behind it, and a live one for children that left at once."""

    def slack_s(*nodes: int) -> float:
        return _TOGETHER * max(silent[node].interval_s for node in nodes)

    def are_together(*nodes: int) -> bool:
        return bool(np.ptp([silent[node].since for node in nodes]) <= slack_s(*nodes))

    groups: dict[int, list[int]] = defaultdict(list)
    for node, quiet in silent.items():
        if last_relayed[node] <= quiet.since + slack_s(node):
            gone = [one for one in routes[node] if one in silent and are_together(one, node)]
            groups[gone[-1]].append(node)
    for parent in routes.keys() - silent.keys():
        children = [node for node in groups if routes[node][1] == parent]
        if not (children[1:] and are_together(*children)):
            continue
        if last_relayed[parent] <= silent[children[0]].since + slack_s(*children):
            groups[parent] = [node for child in children for node in groups.pop(child)]
    return groups
