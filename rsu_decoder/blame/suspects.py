"""Everything that can be at fault, each with a number, and which of them a route passes."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.packets import Array


class Role(IntEnum):
    """The value is the number of its first suspect."""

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


def on_routes(routes: Array, route: Array) -> Iterator[tuple[Array, Array]]:
    """In batches: positions in `route`, and for each a suspect on that route."""
    at = np.arange(len(route))
    for hop in range(routes.shape[1] - 1):
        at = at[routes[route[at], hop] > 0]
        sender = routes[route[at], hop].astype(np.int64)
        yield at, sender + (Role.RELAY if hop else Role.SOURCE)
        yield at, sender + Role.RADIO
        yield at, (sender << 8 | routes[route[at], hop + 1]) + Role.LINK
