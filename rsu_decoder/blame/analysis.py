"""From packets and node reports to findings. docs/blame.md describes the method.

What is known comes first: outages, restarts, revoked keys and the nodes' own counts. Only the
faults that those leave unexplained are weighed to find a culprit.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rsu_decoder.blame import packet_faults
from rsu_decoder.blame.finding import Cause, Finding, Kind, gravest_first
from rsu_decoder.blame.history import History
from rsu_decoder.blame.likelihood import Culprit, culprits
from rsu_decoder.blame.node_reports import (
    NodeReports,
    failing_applications,
    low_supplies,
    name_nodes,
    time_of,
)
from rsu_decoder.blame.packet_faults import LONG_GAP, Faults, damaged, overlap
from rsu_decoder.blame.packets import Array, Fate, Packets, proves_paths
from rsu_decoder.blame.placement import Role, Suspect, place
from rsu_decoder.blame.silence import find_droppers, silence_findings
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.repeats import MAX_GAP
from rsu_decoder.pipeline.report import Report
from rsu_decoder.recovery.result import NodePath, first_cycle
from rsu_decoder.store.query import Outage

# A radio link loses a little by nature. Nothing but a fault damages or replays a packet.
_LEAST_SHARE: dict[Kind, float] = {
    "loss": 0.04,
    "bad_seal": 0.002,
    "false_path": 0.02,
    "replay": 0.002,
}
_MOVING_GAPS = 10  # a vehicle that drives off takes a few packets with it
_LEAST_PACKETS = 8  # fewer that are lost or loop are one burst or one change of route
_LOOP_SHARE = 0.01  # of its sources' packets
_LEAST_REVOKED = 3  # packets; fewer at the end of the records may have been damaged on the way
_SHARED_S = 120.0  # packets from before a restart do not arrive among later ones for so long

_VERBS: dict[Kind, str] = {
    "loss": "loses",
    "bad_seal": "breaks the seal of",
    "false_path": "falsifies the path of",
    "replay": "replays",
}
_TRAFFIC = {
    Role.RELAY: "what it relays",
    Role.LINK: "what it carries",
    Role.SOURCE: "its own packets",
    Role.RADIO: "all that it sends",
}
_CAUSES: dict[Cause, str] = {
    "weak_link": "a weak link",
    "full_queue": "a full queue",
    "no_route": "a lack of routes",
}


def findings(
    packets: Packets,
    network: Network,
    reports: Sequence[Report] = (),
    outages: Sequence[Outage] = (),
) -> list[Finding]:
    """The gravest first, and none for a sound network."""
    told = NodeReports(reports, packets)
    found = [
        *failing_applications(told, packets, network),
        *low_supplies(told, network),
        *_shared_ids(packets, told, network),
    ]
    if packets.is_genuine.any():
        history = History(packets, paths_are_proved=proves_paths(network))
        found += _loops(history, network)
        found += _harm(history, network, told, outages)
    return gravest_first(found)


def _harm(
    history: History, network: Network, reports: NodeReports, stored: Sequence[Outage]
) -> list[Finding]:
    """The findings on packets that were lost, damaged or replayed."""
    packets, settings = history.packets, network.settings
    bad = packet_faults.bad_seals(history)
    gaps = packet_faults.find_gaps(history, bad)
    outages = packet_faults.find_outages(history, gaps, stored)
    booted = history.time_of(np.array([time for _, time in reports.restarts])).tolist()
    boots = zip(reports.restarts, booted, strict=True)
    restarts = [(node, time) for (node, _), time in boots if time > 0]
    lost = packet_faults.losses(history, gaps, outages, restarts)
    found, is_revoked = _revoked_keys(history, network)
    far_nodes: tuple[int, ...] = ()
    if too_far := _hop_limit(history, network, reports, lost):
        found.append(too_far)
        far_nodes = too_far.sources
        lost = lost.only(~np.isin(lost.source, far_nodes))

    droppers = find_droppers(history, gaps, outages, reports)
    found += silence_findings(history, outages, reports, droppers, far_nodes, network)
    # A long gap does not tell which route its source took meanwhile. It may have been a dropper's.
    during = overlap([(one.since, one.until) for one in droppers], lost.time, lost.time)
    false = np.concatenate([history.odd, np.flatnonzero(packets.fate == Fate.MISFIT)])
    by_kind: dict[Kind, Faults] = {
        "loss": lost.only(~during | (lost.packets <= LONG_GAP)),
        "bad_seal": damaged(history, bad[~is_revoked[bad]]),
        "false_path": damaged(history, false),
        "replay": packet_faults.replays(
            history, outages, settings.rsu.duplicate_window_s, is_sealed=settings.seal != "off"
        ),
    }
    for kind, faults in by_kind.items():
        for finding in _accusations(history, kind, faults, network, reports):
            if kind != "loss" or not droppers:
                found.append(finding)
            elif finding.nodes[0] not in (one.node for one in droppers):
                is_admitted = finding.cause in _CAUSES
                doubt = ". They may have passed a relay that drops packets" * (not is_admitted)
                found.append(replace(finding, text=finding.text + doubt, sure=is_admitted))
    return found


def _accusations(
    history: History, kind: Kind, faults: Faults, network: Network, reports: NodeReports
) -> Iterator[Finding]:
    if not len(faults.source):
        return
    cases = place(history, faults, on_own_route=kind == "replay")
    accused = culprits(history, cases, _LEAST_SHARE[kind])
    shares = [faults.only(culprit.is_guilty[cases.of_fault]) for culprit in accused]
    by_chance = int(faults.packets.sum() - sum(own.packets.sum() for own in shares))
    for culprit, own in zip(accused, shares, strict=True):
        if _is_lasting(history, kind, own):
            elsewhere = by_chance / max(1, len(history.fresh) - culprit.passed + by_chance)
            finding = _accusation(history, kind, culprit, own, elsewhere, network)
            yield _with_cause(finding, culprit.suspects, network, reports)


def _is_lasting(history: History, kind: Kind, own: Faults) -> bool:
    if kind == "loss" and history.is_moving:
        return len(own.source) >= _MOVING_GAPS
    if kind == "loss":
        return bool(own.packets.sum() >= _LEAST_PACKETS)
    if kind == "false_path":
        return packet_faults.looks_forged(history, own)
    return bool(len(own.source))


def _accusation(
    history: History, kind: Kind, culprit: Culprit, own: Faults, elsewhere: float, network: Network
) -> Finding:
    suspects, harmed = culprit.suspects, int(own.packets.sum())
    # The first copy of a replayed packet is among the sound ones.
    carried = max(harmed, culprit.passed + harmed * (kind != "replay"))
    sources = tuple(np.unique(own.source).tolist())
    names: dict[tuple[int, ...], str] = {}
    for role, nodes in suspects:  # each node once, in its likeliest role
        noun = {Role.LINK: "the link", Role.RELAY: "relay"}.get(role, "node")
        names.setdefault(nodes, f"{noun} {network.spell(nodes)}")
    traffic = "what passes there" if len(names) > 1 else _TRAFFIC[suspects[0].role]
    *likelier, last = names.values()
    either = f"{', '.join(likelier)} or {last}" if likelier else last
    is_own_only = len(names) == 1 and suspects[0].role == Role.SOURCE
    doubt = ". A relay on its route may be picking them out" * is_own_only
    return Finding(
        nodes=tuple(dict.fromkeys(node for suspect in suspects for node in suspect.nodes)),
        kind=kind,
        packets=harmed,
        text=f"{either} {_VERBS[kind]} {_percent(harmed / carried)} of "
        f"{traffic} ({harmed:,} of {carried:,}, from {count(len(sources), 'source')}); "
        f"elsewhere {_percent(elsewhere)}" + doubt,
        links=tuple((s.nodes[0], s.nodes[1]) for s in suspects if s.role == Role.LINK),
        sources=sources,
        since=history.stamp(own.time.min()),
        until=history.stamp(own.time.max()),
        sure=len(names) == 1 and not doubt,
        carried=carried,
    )


def _percent(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.1 else f"{share:.0%}"


def _with_cause(
    finding: Finding, suspects: Sequence[Suspect], network: Network, reports: NodeReports
) -> Finding:
    """Adds what the suspects' own reports say of a loss."""
    since, until = finding.since, finding.until
    if finding.kind != "loss" or since is None or until is None:
        return finding
    senders = list(dict.fromkeys(suspect.nodes[0] for suspect in suspects))
    for node in senders:
        if cause := reports.admitted_cause(node, finding.packets, since, until):
            remark = f". By its own reports, node {network.name(node)} has {_CAUSES[cause]}"
            return replace(finding, cause=cause, text=finding.text + remark, sure=True)
    has_relay = any(suspect.role == Role.RELAY for suspect in suspects)
    if has_relay and all(reports.cover(node, since, until) for node in senders):
        remark = ". No node reported these drops, so the packets were acknowledged and then dropped"
        return replace(finding, cause="drops", text=finding.text + remark)
    return finding


def _revoked_keys(history: History, network: Network) -> tuple[list[Finding], Array]:
    """Radios that go on with a revoked key, and for each packet whether that broke its seal."""
    packets, found = history.packets, []
    is_revoked = np.zeros(len(packets), bool)
    bad = np.flatnonzero(packets.fate == Fate.BAD_SEAL)
    for node in network.secrets.revocations:
        own, ids = bad[packets.source[bad] == node], history.id[history.fresh]
        # After a packet that was damaged on its way, a genuine one follows from the same radio.
        following = np.append(ids, np.iinfo(np.int64).max)[np.searchsorted(ids, history.id[own])]
        own = own[following - history.id[own] > MAX_GAP]
        if not len(own):
            continue
        is_revoked[own] = True
        if proves_paths(network):  # then it also breaks the seal of whatever it relays
            margin_s = 2 * history.interval[node]
            time = history.time[bad]
            later = bad[time >= history.time[own].min() - margin_s]
            later = later[history.time[later] <= history.time[own].max() + margin_s]
            before, _ = history.around(packets.source[later], history.time[later])
            routes = packets.routes[packets.route[later]], packets.routes[history.route_of(before)]
            is_untold = ~routes[0].any(1)  # a spoilt chain has no path, and its route may be new
            own = np.union1d(own, later[is_untold | (routes[0] == node).any(1)])
            is_revoked[own] = True
        if len(own) >= _LEAST_REVOKED:
            found.append(
                Finding(
                    nodes=(node,),
                    kind="bad_seal",
                    packets=len(own),
                    text=f"a radio still uses the revoked key of node {network.name(node)}, which "
                    f"gave {count(len(own), 'packet')} a bad seal. If it is yours, flash it "
                    "again; if not, shut it out with 'ncee rekey'",
                    cause="revoked",
                    sources=tuple(np.unique(packets.source[own]).tolist()),
                    since=history.stamp(history.time[own].min()),
                    until=history.stamp(history.time[own].max()),
                )
            )
    return found, is_revoked


def _hop_limit(
    history: History, network: Network, reports: NodeReports, lost: Faults
) -> Finding | None:
    """A node at the limit has no route whenever its parent takes a longer way.

    Relays count the packets that they drop for it. A lack of routes alone only suggests it.
    """
    packets, max_hops = history.packets, network.settings.max_hops
    at_limit = history.routed[packets.hops[history.routed] >= max_hops]
    far_nodes = np.unique(packets.source[at_limit]).tolist()
    dropped = sum(reports.totals(node)["hop_limit"] for node in reports.periods)
    own = lost.only(np.isin(lost.source, far_nodes))
    harmed = int(own.packets.sum())
    by_node = zip(far_nodes, np.bincount(own.source, own.packets, 256)[far_nodes], strict=True)
    unrouted = sum(
        gone for node, gone in by_node if reports.admitted_cause(node, gone) == "no_route"
    )
    if not far_nodes or max(dropped, unrouted) < _LEAST_PACKETS:
        return None
    is_sure, harmed = dropped >= _LEAST_PACKETS, max(harmed, dropped)
    return Finding(
        nodes=tuple(far_nodes),
        kind="hop_limit",
        packets=harmed,
        text=f"max_hops = {max_hops} {'is' if is_sure else 'may be'} too low: routes from "
        f"{name_nodes(far_nodes, network)} reach it, and at least {count(harmed, 'packet')} were "
        "lost there or beyond. Add an RSU near them, or make a network with more hops",
        sources=tuple(far_nodes),
        since=history.stamp(history.time[at_limit].min()),
        until=history.stamp(history.time[at_limit].max()),
        sure=is_sure,
    )


def _shared_ids(packets: Packets, reports: NodeReports, network: Network) -> Iterator[Finding]:
    """Each boot counts on from a random id, so two radios show as two runs of ids side by side."""
    genuine = np.flatnonzero(packets.is_genuine)
    genuine = genuine[np.argsort(packets.source[genuine], kind="stable")]
    starts = np.searchsorted(packets.source[genuine], np.arange(257))
    for node in range(1, network.settings.nodes):
        own, told = genuine[starts[node] : starts[node + 1]], reports.by_node.get(node, ())
        of_reports = np.array([one.record.seq for one in told]), np.array([*map(time_of, told)])
        if both := _side_by_side(packets.seq[own], packets.time[own]) or _side_by_side(*of_reports):
            yield Finding(
                nodes=(node,),
                kind="shared_id",
                packets=len(own),
                text=f"two radios are sending as node {network.name(node)}. Flash one of them with "
                "another id, or if one is not yours, run 'ncee revoke'",
                since=both[0],
                until=both[1],
            )


def _side_by_side(seq: Array, time: Array) -> tuple[float, float] | None:
    """The time in which packets, in order of arrival, went back and forth between runs of ids."""
    switches = np.flatnonzero(np.abs(np.diff(seq)) > MAX_GAP) + 1
    returns = [
        at
        for (earlier, _), at in zip(pairwise(switches), switches[1:], strict=True)
        if 0 < seq[at] - seq[earlier - 1] <= MAX_GAP
    ]
    if returns[1:] and time[returns[-1]] - time[switches[0]] > _SHARED_S:
        return float(time[returns[0] - 1]), float(time[returns[-1]])
    return None


def _loops(history: History, network: Network) -> Iterator[Finding]:
    """From packets with no bad seal: anyone can forge a field that claims a loop."""
    packets = history.packets
    caught: dict[NodePath, list[int]] = defaultdict(list)
    for index in np.flatnonzero(packets.fate == Fate.LOOPED).tolist():
        cycle = (first_cycle(packets.path(packets.route[index])) or (0, 0))[:-1]
        start = cycle.index(min(cycle))
        caught[cycle[start:] + cycle[:start]].append(index)
    sent = np.bincount(packets.source, minlength=256)
    for cycle, indices in caught.items():
        sources, times = np.unique(packets.source[indices]), history.time[indices]
        if len(indices) >= max(_LEAST_PACKETS, _LOOP_SHARE * sent[sources].sum()):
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
