"""Records as columns, cut down to what says where a packet went and how it fared."""

import math
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record
from rsu_decoder.recovery.result import NodePath, first_cycle

Array = NDArray[Any]

NO_ROUTE = 0
"""The row of `Packets.routes` that is all zeros."""
UNKNOWN = 255
"""No node has this id."""
MAX_RSUS = 256


class Fate(IntEnum):
    SOUND = 0
    MISFIT = 1
    """It arrived, but no path explains its field, or the radio that was heard contradicts it."""
    LOOPED = 2
    """This and those above are genuine: the first copy of a packet that its source sent."""
    BAD_SEAL = 3
    REPEAT = 4
    REPLAY = 5


@dataclass(frozen=True)
class Packets:
    """One entry for each record, in order of arrival."""

    time: Array
    source: Array
    seq: Array
    hops: Array
    last_relay: Array
    rsu: Array
    fate: Array
    route: Array
    """A row of `routes`. Unless the packet is sound, it is only a claim."""
    routes: Array
    """A path in each row, followed by zeros: at least the RSU's own."""
    rsu_names: Sequence[str | None]
    """What each number in `rsu` stands for."""

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_genuine(self) -> Array:
        is_genuine: Array = self.fate <= Fate.LOOPED
        return is_genuine

    def path(self, route: int) -> NodePath:
        row = self.routes[route].tolist()
        return tuple(row[: row.index(0) + 1])


def proves_paths(network: Network) -> bool:
    return network.settings.seal == "path"


def classify(record: Record, network: Network) -> tuple[Fate, NodePath | None]:
    """A record's fate, and the path that goes with it."""
    path = None if record.status == "guess" else record.path
    if record.duplicate:
        return Fate.REPLAY if record.seal == "replay" else Fate.REPEAT, path
    if record.seal == "bad":
        return Fate.BAD_SEAL, path
    if loop := record.loop or (path if path and first_cycle(path) else None):
        return Fate.LOOPED, loop
    is_contradicted = path and record.last_relay not in (None, path[-2])
    if record.status == "inconsistent" or (is_contradicted and not proves_paths(network)):
        return Fate.MISFIT, None
    return Fate.SOUND, path


def hops_of(routes: Array, route: Array) -> Iterator[tuple[int, Array, Array, Array]]:
    """For each hop count: the positions in `route` that go so far, their senders and receivers."""
    at = np.arange(len(route))
    for hop in range(routes.shape[1] - 1):
        at = at[routes[route[at], hop] > 0]
        yield hop, at, routes[route[at], hop].astype(np.int64), routes[route[at], hop + 1]


def route_table(paths: Sequence[NodePath]) -> Array:
    width = max(2, *map(len, paths))
    rows = b"".join([bytes(path).ljust(width, b"\0") for path in paths])
    return np.frombuffer(rows, np.uint8).reshape(-1, width)


class PacketLog:
    """Gathers records at 24 bytes each, and each distinct path once."""

    def __init__(self) -> None:
        self._times = array("d")
        self._numbers = array("q")
        self._paths: dict[NodePath, int] = {(): NO_ROUTE}
        self._rsus: dict[str | None, int] = {}

    def __len__(self) -> int:
        return len(self._times)

    def add(self, records: Iterable[Record], network: Network) -> None:
        paths, rsus = self._paths, self._rsus
        for record in records:
            fate, path = classify(record, network)
            route = paths.setdefault(path or (), len(paths))
            rsu = rsus.get(record.rsu, MAX_RSUS - 1)
            if len(rsus) < MAX_RSUS:
                rsu = rsus.setdefault(record.rsu, len(rsus))
            relay = UNKNOWN if record.last_relay is None else record.last_relay
            self._times.append(math.nan if record.time is None else record.time)
            self._numbers.append(record.seq << 16 | record.source << 8 | record.hops)
            self._numbers.append(route << 24 | fate << 16 | rsu << 8 | relay)

    def keep_last(self, count: int) -> None:
        """Forget the older packets, and the paths that only they took."""
        dropped = max(0, len(self) - count)
        del self._times[:dropped], self._numbers[: 2 * dropped]
        numbers = np.array(self._numbers, np.int64)
        used = np.union1d(numbers[1::2] >> 24, [NO_ROUTE])
        numbers[1::2] = np.searchsorted(used, numbers[1::2] >> 24) << 24 | numbers[1::2] & 0xFFFFFF
        paths = list(self._paths)
        self._paths = {paths[old]: new for new, old in enumerate(used.tolist())}
        self._numbers = array("q", numbers.tobytes())

    def packets(self) -> Packets:
        ids, rest = np.array(self._numbers, np.int64).reshape(-1, 2).T
        return Packets(
            time=np.array(self._times),
            source=(ids >> 8).astype(np.uint8),
            seq=ids >> 16,
            hops=ids.astype(np.uint8),
            last_relay=rest.astype(np.uint8),
            rsu=(rest >> 8).astype(np.uint8),
            fate=(rest >> 16).astype(np.uint8),
            route=rest >> 24,
            routes=route_table(list(self._paths)),
            rsu_names=list(self._rsus),
        )
