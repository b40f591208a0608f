"""The hash chain: one field that hides the path, and proves it and the payload.

To recover a path, the RSU repeats each sender's hash for every receiver that it could have had.
A wrong receiver matches its hint once in 256, so the search barely branches, and only the true walk
matches the last 4 bytes. Routes and links that were proved before are tried first. That changes the
time and never the answer, and a packet that proves nothing teaches nothing.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from itertools import pairwise
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

from node_firmware.schemes import chain
from node_firmware.wire import HOPS_AT, RSU, TAG_BYTES
from rsu_decoder.recovery.result import NodePath, Recovery, first_cycle
from rsu_decoder.schemes.scheme import Context, Errors, Packet, Scheme

_ROUTES = 64  # remembered for each source: under 5 MB at 255 nodes
_LINKS = 8  # next hops remembered for each node

_T = TypeVar("_T")


@dataclass(frozen=True)
class Chain(Scheme):
    name = "chain"
    kind = 4
    uses_sha256 = is_own_seal = signs_any_edge = True
    variant: ClassVar[str] = "sha256"

    def embed_instructions(self, nodes: int, hops: int) -> int:
        return 18_200

    def describe(self, context: Context) -> str:
        return "one hash a hop, which also seals the payload and the path"

    def errors(self, context: Context) -> Errors:
        return Errors("none: each path is proved by its tag")

    def finder(self, context: Context, algorithm: str, list_size: int) -> "ChainSearch":
        return ChainSearch(context)


def hash_budget(nodes: int, hops: int) -> int:
    """The whole search tree of an honest packet is larger less than once in 2⁴⁰."""
    return nodes * (8 * hops**2 + 64)


class _OutOfHashesError(Exception):
    pass


class ChainSearch:
    def __init__(self, context: Context) -> None:
        self.hashes = 0
        """Spent on all packets so far."""
        self._context = context
        self._edges = cache(self._edges_from)
        self._routes: list[list[NodePath]] = [[] for _ in range(context.nodes)]
        self._links: list[list[int]] = [[] for _ in range(context.nodes)]

    def __call__(self, packet: Packet, last_relay: int | None = None) -> Recovery:
        """The proof needs no `last_relay`, and outranks it."""
        try:
            path = self._familiar(packet) or self._search(packet, self._any_relay)
        except _OutOfHashesError:
            return Recovery("undecided", detail="no honest packet needs so long a search")
        if path is None:
            return Recovery("inconsistent", detail="no path matches its tag")
        if path not in self._routes[packet.source][:1]:
            _to_front(self._routes[packet.source], path, _ROUTES)
            for sender, receiver in pairwise(path[:-1]):
                _to_front(self._links[sender], receiver, _LINKS)
        if len(set(path)) < len(path):
            cycle = self._context.spell(first_cycle(path) or ())
            return Recovery("unique", path, detail=f"routing loop: {cycle}", loop=path)
        return Recovery("unique", path)

    def learn_from(self, earlier: "ChainSearch") -> None:
        """Take over the routes and links that `earlier` proved, unless the network has shrunk."""
        known = len(earlier._routes)
        if known <= len(self._routes):
            self._routes[:known], self._links[:known] = earlier._routes, earlier._links

    def needs_search(self, packet: Packet) -> bool:
        return self._familiar(packet) is None

    def _familiar(self, packet: Packet) -> NodePath | None:
        """Costs a hash for each remembered route or link that is tried."""
        for route in self._routes[packet.source]:
            if len(route) == packet.hops + 1 and self._holds(packet, route):
                return route
        return self._search(packet, self._links.__getitem__)

    def _holds(self, packet: Packet, route: NodePath) -> bool:
        tag = bytes(TAG_BYTES - 1)
        for hop in range(packet.hops):
            self.hashes += 1
            edge = self._edges(route[hop])[route[hop + 1]]
            digest = sha256(edge + _as_sent(packet, hop, tag)).digest()
            if digest[0] != packet.field[hop]:
                return False
            tag = digest[1:TAG_BYTES]
        return packet.field.endswith(tag)

    def _search(self, packet: Packet, relays: Callable[[int], Iterable[int]]) -> NodePath | None:
        """`relays` gives the receivers to try after a sender."""
        limit = self.hashes + hash_budget(self._context.nodes, packet.hops)

        def walk(sender: int, hop: int, tag: bytes) -> NodePath | None:
            if self.hashes > limit:
                raise _OutOfHashesError
            edges, message, hint = (
                self._edges(sender),
                _as_sent(packet, hop, tag),
                packet.field[hop],
            )
            if hop == packet.hops - 1:
                self.hashes += 1
                is_proved = sha256(edges[RSU] + message).digest().startswith(packet.field[hop:])
                return (sender, RSU) if is_proved else None
            for receiver in relays(sender):
                self.hashes += 1
                digest = sha256(edges[receiver] + message).digest()
                if digest[0] == hint and (rest := walk(receiver, hop + 1, digest[1:TAG_BYTES])):
                    return (sender, *rest)
            return None

        return walk(packet.source, 0, bytes(TAG_BYTES - 1))

    def _any_relay(self, sender: int) -> Iterable[int]:
        return dict.fromkeys(
            [*self._links[sender], *range(1, sender), *range(sender + 1, self._context.nodes)]
        )

    def _edges_from(self, sender: int) -> list[bytes]:
        config: Any = SimpleNamespace(key=self._context.keys[sender])
        key = chain.edge(config, RSU)[:-1]
        return [key + bytes((receiver,)) for receiver in range(self._context.nodes)]


def _as_sent(packet: Packet, hop: int, tag: bytes) -> bytes:
    """What the sender at `hop` (from 0) hashed. `tag` is the end of the field that it received."""
    raw = packet.raw
    hints_end = len(raw) - len(packet.field) + hop
    return b"%b%c%b%b\0" % (raw[:HOPS_AT], hop + 1, raw[HOPS_AT + 1 : hints_end], tag)


def _to_front(recent: list[_T], item: _T, most: int) -> None:
    if item in recent:
        recent.remove(item)
    recent.insert(0, item)
    del recent[most:]
