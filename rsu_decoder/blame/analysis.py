"""From packets and node reports to findings."""

from collections.abc import Iterator, Sequence

import numpy as np

from rsu_decoder.blame import wording
from rsu_decoder.blame.finding import Finding, Kind, gravest_first
from rsu_decoder.blame.history import History
from rsu_decoder.blame.likelihood import culprits
from rsu_decoder.blame.loops import loops
from rsu_decoder.blame.mishaps import Mishaps, bad_seals, looks_forged, losses, replays, spoilt
from rsu_decoder.blame.packets import Fate, Packets, proves_paths
from rsu_decoder.blame.placement import place
from rsu_decoder.blame.silence import silences
from rsu_decoder.blame.suspects import Role
from rsu_decoder.blame.testimony import Testimony
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.report import Report

# A radio link loses a little by nature. Nothing but a fault spoils or replays a packet.
_LEAST_SHARE: dict[Kind, float] = {
    "loss": 0.04,
    "bad_seal": 0.002,
    "false_path": 0.02,
    "replay": 0.002,
}
_MOVING_GAPS = 10  # a vehicle that drives off takes a few packets with it


def findings(packets: Packets, network: Network, reports: Sequence[Report] = ()) -> list[Finding]:
    """The gravest first, and none for a sound network."""
    if not (packets.fate <= Fate.LOOPED).any():
        return []
    settings = network.settings
    history = History(packets, paths_are_proved=proves_paths(network))
    bad = bad_seals(history)
    lost, outages = losses(history, bad)
    false = np.concatenate([history.odd, np.flatnonzero(packets.fate == Fate.MISFIT)])
    is_sealed = settings.seal != "off"
    by_kind: dict[Kind, Mishaps] = {
        "loss": lost,
        "bad_seal": spoilt(history, bad),
        "false_path": spoilt(history, false),
        "replay": replays(history, settings.rsu.duplicate_window_s, is_sealed=is_sealed),
    }
    testimony = Testimony(reports, network)
    found = [
        finding
        for kind, mishaps in by_kind.items()
        if len(mishaps.source)
        for finding in _explain(history, kind, mishaps, network, testimony)
    ]
    found += loops(history, network)
    found += silences(history, outages, network)
    found += testimony.swallowed(packets, {node for one in found for node in one.nodes})
    return gravest_first(found)


def _explain(
    history: History, kind: Kind, mishaps: Mishaps, network: Network, testimony: Testimony
) -> Iterator[Finding]:
    cases = place(history, mishaps, on_own_route=kind == "replay")
    accused = culprits(history, cases, _LEAST_SHARE[kind])
    shares = [mishaps.only(culprit.is_its[cases.of_mishap]) for culprit in accused]
    by_chance = int(mishaps.packets.sum() - sum(own.packets.sum() for own in shares))
    for culprit, own in zip(accused, shares, strict=True):
        if not _is_more_than_movement(history, kind, own):
            continue
        suspects, harmed = culprit.suspects, int(own.packets.sum())
        nodes = tuple(dict.fromkeys(node for suspect in suspects for node in suspect.nodes))
        sources = tuple(np.unique(own.source).tolist())
        # The first copy of a replayed packet is among the sound ones.
        carried = max(harmed, culprit.passed + harmed * (kind != "replay"))
        elsewhere = by_chance / max(1, len(history.fresh) - culprit.passed + by_chance)
        since, until = history.stamp(own.time.min()), history.stamp(own.time.max())
        cause, remark = testimony.cause(kind, suspects, harmed, since, until)
        evidence = wording.Evidence(harmed, carried, len(sources), elsewhere)
        yield Finding(
            nodes=nodes,
            kind=kind,
            packets=harmed,
            text=wording.accusation(kind, suspects, evidence, network) + remark,
            cause=cause,
            links=tuple((s.nodes[0], s.nodes[1]) for s in suspects if s.role == Role.LINK),
            sources=sources,
            since=since,
            until=until,
        )


def _is_more_than_movement(history: History, kind: Kind, own: Mishaps) -> bool:
    if kind == "loss" and history.is_moving:
        return len(own.source) >= _MOVING_GAPS
    if kind == "false_path":
        return looks_forged(history, own)
    return bool(len(own.source))
