"""Takes batches of packets along a path through the shipped firmware, and meters each hop."""

import gc
import time

from node_firmware.bench import Embedding, Plain, Variant
from node_firmware.boot import POLLS
from node_firmware.link import Link
from node_firmware.node import Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

_CHUNK = 5
PAYLOAD = b"12345678"
_ADDRESS = b"\0\x13\xa2\0\0\0\0\1"
_clock = time  # type: Any
_gc = gc  # type: Any


class Config:
    def __init__(self, values: "dict[str, Any]") -> None:
        for name, value in values.items():
            setattr(self, name, value)


class Rig:
    """A radio and a router whose calls are built-ins, so that they add next to nothing."""

    def __init__(self, neighbour: int, frames: "list[Any]", transmit: "Any") -> None:
        self.parent = Link(neighbour, _ADDRESS)
        self.receive = iter(frames).__next__
        self.transmit = transmit or {}.get  # type: Any

    def atcmd(self, command: str) -> int:
        return 255

    def tick(self) -> int:
        return 86400000  # the clock here counts instructions, and no timer is to fall due


class Hop:
    """One node that handles `packets`; at the source they are empty, and only count."""

    def __init__(
        self, config: "Any", neighbour: int, packets: "list[bytes]", transmit: "Any"
    ) -> None:
        frames = [{"payload": packet, "broadcast": False} for packet in packets]
        rig = Rig(neighbour, frames, transmit)  # type: Any
        self.node = Node(config, config.scheme, rig, _clock, bytes, rig)
        self._is_source = not packets[0]

    def cost(
        self, packets: "list[Any]", read: "Callable[[], int]", diff: "Callable[[int, int], int]"
    ) -> int:
        poll, send, payload = self.node.poll, self.node.send, PAYLOAD
        start = read()
        for _ in packets:
            pass
        middle = read()
        if self._is_source:
            for _ in packets:
                send(payload)
        else:
            for _ in packets:
                poll()
        return diff(read(), middle) - diff(middle, start)


def _until_transmit(config: "Any", neighbour: int, packets: "list[bytes]") -> int:
    """Ticks from `node.send`, or from taking a frame, to the transmit call, for all but the first.

    What a node does after that call does not delay the packet.
    """
    read, diff, marks = _clock.ticks_us, _clock.ticks_diff, [0]

    def transmit(address: bytes, packet: "Any") -> None:
        marks[0] = read()

    node = Hop(config, neighbour, packets, transmit).node
    poll, send, payload, ticks = node.poll, node.send, PAYLOAD, []
    _plug_holes(2000)
    for packet in packets:
        _plug_holes(20)
        start = read()
        transmit(payload, payload)
        reading_the_clock = diff(marks[0], start)
        if packet:
            start = read()
            poll()
        else:
            start = read()
            send(payload)
        ticks.append(diff(marks[0], start) - reading_the_clock)
    return sum(ticks[1:])


def _plug_holes(count: int) -> None:
    """An allocation searches from the heap's first hole, so with none it is at its cheapest."""
    for filler in range(count):
        _ = (filler,)


def _meter(subject: "Any", packets: "list[Any]", collect: bool) -> "tuple[int, int]":
    """Ticks for the first half of the packets and bytes for the second, after one to warm up."""
    half = len(packets) // 2
    chunks = [packets[at : at + _CHUNK] for at in range(1, half + 1, _CHUNK)]
    rest = packets[half + 1 :]
    if collect:
        gc.collect()
    subject.cost(packets[:1], int, max)
    _plug_holes(2000)
    ticks = 0
    for chunk in chunks:
        _plug_holes(20)
        ticks += subject.cost(chunk, _clock.ticks_us, _clock.ticks_diff)
    return ticks, subject.cost(rest, _gc.mem_alloc, lambda later, earlier: later - earlier)


def _passed_on(config: "Any", neighbour: int, packets: "list[bytes]") -> "list[bytes]":
    sent = []  # type: list[bytes]
    hop = Hop(config, neighbour, packets, lambda address, packet: sent.append(bytes(packet)))
    hop.cost(packets, int, max)
    return sent[-len(packets) :]


def measure(
    nodes: "list[dict[str, Any]]", setting: "tuple[int, ...]", batch: int, collect: bool
) -> "list[int]":
    """Totals over `batch` packets at every hop.

    They are the ticks and bytes of embedding, the same of the whole step, and the ticks up to the
    transmit call at the source and at the relays.
    """
    assert not batch % _CHUNK
    gc.disable()
    totals = [0] * 6
    packets = [b""] * (2 * batch + 1)
    for hops, values in enumerate(nodes):
        base = Config(values)  # type: Any
        config = Variant(base, setting)  # type: Any
        neighbour = nodes[hops + 1]["node"] if hops + 1 < len(nodes) else 0
        sent = _passed_on(config, neighbour, packets)
        embedding = Embedding(config, hops, neighbour)
        # Before its first hop a packet is as sent, less its field.
        end = len(sent[0]) - config.scheme.field_bytes(config, 1)
        unsigned = packets if hops else [packet[:end] for packet in sent]
        costs = _meter(embedding, [embedding.pad(packet) for packet in unsigned], collect)
        hop = Hop(config, neighbour, packets, None)
        for index, cost in enumerate(costs + _meter(hop, packets, collect)):
            totals[index] += cost
        assert hop.node.counters() == {"sent": len(packets)}
        totals[5 if hops else 4] += _until_transmit(config, neighbour, packets[: batch + 1])
        packets = sent
    return totals


def wait(values: "dict[str, Any]") -> int:
    """Ticks until the idle loop notices a packet, on average. A long call catches more packets."""
    config = Config(values)  # type: Any
    rig = Rig(0, [None] * 2, None)  # type: Any
    node = Node(config, Plain(), rig, _clock, bytes, rig)
    node.tick()
    ticks = [0, 0]
    for at, call in ((0, node.tick), (1, node.poll)) * 2:
        start = _clock.ticks_us()
        call()
        ticks[at] = _clock.ticks_diff(_clock.ticks_us(), start)
    poll, longest = ticks[1], sum(ticks)  # reading the clock stands in for the loop's own work
    return (longest**2 + (POLLS - 1) * poll**2) // (2 * (longest + (POLLS - 1) * poll))
