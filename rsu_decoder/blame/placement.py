"""Puts each fault on the routes that it probably took, and never on the path that it claims.

Those are the routes of its source just before and after. Of a damaged packet the RSU also knows
which radio it heard. Where that rules both routes out, or the source has had no sound packet for
a while, any node that was then routing through that radio may have carried it.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.history import History
from rsu_decoder.blame.packet_faults import LONG_GAP, Faults
from rsu_decoder.blame.packets import NO_ROUTE, UNKNOWN, Array, hops_of

_OTHER_HOPS = 0.3  # the weight of a route of another length: a relay can miscount
_NEW_ROUTE = 0.2  # the chance that a given node is on a route that was never seen
_HIDDEN_ROUTE = 1e-3  # the same, where a route that was seen fits
_FURTHER = 0.9  # for each unseen relay that must lie between such a node and the source
_PRESENT = 3  # intervals from a node's own packet, within which it is taken to be there
_BATCH = 2048  # cases at a time, against every node


class Role(IntEnum):
    """How a suspect does harm. Suspects are numbered, and the value is a role's first number."""

    RELAY = 0
    """Harms what it relays, and not its own packets."""
    SOURCE = 256
    """Only its own packets come to harm."""
    RADIO = 512
    """All that it sends comes to harm, over whichever link."""
    RSU = 768
    """All that one RSU should hear comes to harm. It explains, and is never accused."""
    LINK = 1024


SUSPECTS = Role.LINK + (1 << 16)


class Suspect(NamedTuple):
    role: Role
    nodes: tuple[int, ...]

    @classmethod
    def numbered(cls, number: int) -> "Suspect":
        if number >= Role.LINK:
            return cls(Role.LINK, divmod(number - Role.LINK, 256))
        return cls(Role(number & ~255), (number & 255,))


class Cases(NamedTuple):
    """Faults that are alike, taken together; then pairs of a case and a suspect."""

    of_fault: Array
    weight: Array
    slot: Array
    hops: Array
    case: Array
    suspect: Array
    chance: Array
    """That the case passed the suspect."""


def place(history: History, faults: Faults, *, on_own_route: bool = False) -> Cases:
    packets, record = history.packets, faults.record
    before, after = history.around(faults.source, faults.time)
    if on_own_route:
        before = after = np.where(np.isin(record, history.routed), record, before)
    is_seen = (record >= 0) & (not on_own_route)
    alike = np.stack(
        [
            history.slot(faults.time),
            faults.source,
            history.route_of(before),
            history.route_of(after),
            np.where(is_seen, packets.last_relay[record], UNKNOWN),
            np.where(is_seen, packets.hops[record], 0),
            packets.rsu[np.where(record >= 0, record, np.maximum(before, after))],
            1 << np.log2(faults.streak).astype(int) * is_seen,
        ]
    )
    order = np.lexsort(alike)
    is_first = np.diff(alike[:, order], prepend=-1).any(0)
    of_fault = np.empty(len(order), int)
    of_fault[order] = np.cumsum(is_first) - 1
    first = order[is_first]
    slot, source, earlier, later, relay, hops, rsu, streak = alike[:, first]
    weight = np.where(is_seen | on_own_route | (faults.packets > LONG_GAP), 1, faults.packets)

    lengths = (
        np.count_nonzero(packets.routes[earlier], 1),
        np.count_nonzero(packets.routes[later], 1),
    )
    fits = [
        (route != NO_ROUTE)
        * ((relay == UNKNOWN) | (packets.routes[route, length - 1] == relay))
        * np.where((hops == 0) | (hops == length), 1.0, _OTHER_HOPS)
        for route, length in zip((earlier, later), lengths, strict=True)
    ]
    fit = np.maximum(*fits)
    pairs = [
        (at, suspect, (own * fit / np.maximum(fits[0] + fits[1], 1e-9))[at])
        for route, own in zip((earlier, later), fits, strict=True)
        for at, suspect in suspects_on(packets.routes, route)
    ]
    every, heard = np.arange(len(first)), np.flatnonzero((relay != UNKNOWN) & (relay != source))
    for at, suspect in (
        (every, source + Role.SOURCE),
        (every, source + Role.RADIO),
        (every, rsu + Role.RSU),
        (heard, relay[heard] + Role.RELAY),
        (heard, relay[heard] + Role.RADIO),
        (heard, (relay[heard] << 8) + Role.LINK),
    ):
        pairs.append((at, suspect, np.ones(len(at))))
    # A route lasts, so the chance of an unseen one is paid once for a whole streak.
    unseen = np.where(fit < 1, _NEW_ROUTE, _HIDDEN_ROUTE) ** (1 / streak)
    open_ = heard[((fit < 1) | (streak > 2))[heard]]
    for at, node, between in _behind(history, open_, faults.time[first], relay, hops):
        chance = unseen[at] * _FURTHER**between * (node != source[at])
        pairs.append((at, node + Role.RELAY, chance))

    case, suspect, chance = map(np.concatenate, zip(*pairs, strict=True))
    keys, pair = np.unique((case * SUSPECTS + suspect)[chance > 0], return_inverse=True)
    return Cases(
        of_fault,
        np.bincount(of_fault, weight),
        slot,
        np.where(hops > 0, hops, np.maximum(np.maximum(*lengths), 1)),
        keys // SUSPECTS,
        keys % SUSPECTS,
        np.minimum(np.bincount(pair, chance[chance > 0]), 1.0),
    )


def _behind(
    history: History, cases: Array, time: Array, relay: Array, hops: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """A case, a node then routing through its last relay, and the relays between it and them."""
    packets = history.packets
    nodes = np.flatnonzero(np.bincount(packets.source[history.routed]))
    for start in range(0, len(cases), _BATCH):
        batch = cases[start : start + _BATCH]
        case, node = np.tile(batch, len(nodes)), np.repeat(nodes, len(batch))
        between = np.full(len(case), np.inf)
        for packet in history.around(node, time[case]):
            depth = packets.hops[packet].astype(int)
            is_behind = (
                (packet >= 0)
                & (np.abs(history.time[packet] - time[case]) < _PRESENT * history.interval[node])
                & (packets.routes[packets.route[packet], depth - 1] == relay[case])
                & (depth < hops[case])
            )
            between = np.where(is_behind, np.minimum(between, hops[case] - depth - 1), between)
        is_found = np.isfinite(between)
        yield case[is_found], node[is_found], between[is_found]


def suspects_on(routes: Array, route: Array) -> Iterator[tuple[Array, Array]]:
    """In batches: positions in `route`, and for each a suspect on that route."""
    for hop, at, sender, receiver in hops_of(routes, route):
        yield at, sender + (Role.RELAY if hop else Role.SOURCE)
        yield at, sender + Role.RADIO
        yield at, (sender << 8 | receiver) + Role.LINK
