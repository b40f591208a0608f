"""Spots a rewritten field where no seal covers the path.

An honest detour leaves the usual route by one new link and goes on by links in use. A made-up
relay needs two new links, one on each side.
"""

import numpy as np

from rsu_decoder.blame.packets import Array, Packets

_KEPT_SHARE = 0.25  # of a real link's packets, at least so many repeat their source's last route
_STEADY_SHARE = 0.4  # of a source's packets must repeat a route, or none of its routes is odd
_MIN_STRANGERS = 4  # fewer made-up relays than this may be real ones that are seldom needed


def odd_routes(packets: Packets, routed: Array) -> Array:
    """Whether each of `routed`, which is sorted by source and time, has a made-up relay."""
    route, source, routes = packets.route[routed], packets.source[routed], packets.routes
    repeats = np.diff(route, prepend=-1) == 0
    is_kept = repeats | np.append(repeats[1:], False)[: len(route)]
    is_steady = np.bincount(source, repeats) >= _STEADY_SHARE * np.bincount(source)
    doubted = np.flatnonzero(~is_kept & is_steady[source])
    is_odd = np.zeros(len(routed), bool)
    if len(doubted) < _MIN_STRANGERS:
        return is_odd
    links = routes[:, :-1].astype(np.uint16) << 8 | routes[:, 1:]

    def per_link(chosen: Array) -> Array:
        uses = np.bincount(chosen, minlength=len(routes))
        return np.sum([np.bincount(column, uses, 1 << 16) for column in links.T], 0)  # type: ignore[no-any-return]

    is_new = (per_link(route[is_kept]) < _KEPT_SHARE * per_link(route))[links[route[doubted]]]
    relays = routes[route[doubted], 1:-1]
    is_stranger = is_new[:, :-1] & is_new[:, 1:] & (relays > 0)
    if len(np.unique(relays[is_stranger])) >= _MIN_STRANGERS:
        is_odd[doubted] = is_stranger.any(1)
    return is_odd
