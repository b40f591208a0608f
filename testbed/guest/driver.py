"""Starts a simulated node's firmware, and tells the simulator what happens inside the node.

It adds no loop of its own. It gives the firmware's loop the `idle` by which virtual time moves in
jumps, and watches what the node sends and counts.
"""

import sys

from node_firmware import boot
from node_firmware.link import Link
from node_firmware.node import Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# The first byte of an order to a told node. Then comes a payload, or a neighbour's id and address.
SEND, ROUTE = b"S", b"R"
_HEADER_BYTES = 10


class ToldRoute:
    """A router that goes where it is told."""

    parent = None  # type: Link | None
    is_paused = False

    def heard(self, packet: bytes, address: bytes) -> bool:
        return True

    def failed(self, link: Link) -> None:
        pass

    def tried(self, link: Link, has_arrived: bool) -> None:
        pass

    def doubt(self) -> None:
        pass

    def tick(self) -> int:
        return 86400000


def run(board: "Any", told: bool, has_idle: bool) -> None:
    """Firmware with no `idle` of its own is made to wait at the end of each `tick`."""
    node_class = Node  # type: Any
    start, count, tick = Node.__init__, Node.count, Node.tick
    router = ToldRoute() if told else None
    nodes = []  # type: list[Node]

    def watched_start(node: "Any", *args: "Any") -> None:
        start(node, *args)
        node.send = _watched_send(board, node, node.send)
        nodes.append(node)

    def watched_count(node: Node, name: str) -> None:
        board.counted(name)
        count(node, name)

    def waiting_tick(node: Node) -> int:
        wait_ms = tick(node)
        if wait_ms > 0:
            board.idle(wait_ms)
        return 0

    def obeying_idle(wait_ms: int) -> None:
        order = board.idle(wait_ms)
        if order and order[:1] == SEND:
            nodes[0].send(order[1:])
        elif order and router:
            router.parent = Link(order[1], order[2:])

    node_class.__init__, node_class.count = watched_start, watched_count
    try:
        if has_idle:
            boot.run(obeying_idle if told else board.idle, router)
        else:
            node_class.tick = waiting_tick
            boot.run()
    except Exception as error:
        sys.print_exception(error)  # type: ignore[attr-defined]


def _watched_send(board: "Any", node: "Any", send: "Any") -> "Any":
    # The header holds the last packet's id. The linker renames its attribute.
    values = [getattr(node.relay, name) for name in dir(node.relay)]
    (header,) = [one for one in values if type(one) is bytearray and len(one) == _HEADER_BYTES]

    def watched(payload: "Any") -> "Any":
        if isinstance(payload, (bytes, bytearray, str)):
            data = payload.encode() if isinstance(payload, str) else bytes(payload)
            if len(data) <= node.max_payload and not board.sending(bytes(header), data):
                return True
        return send(payload)

    return watched


def send_readings(board: "Any", node: Node) -> None:
    """The simulator's application: it sends what it is given, when it is told to."""
    import utime

    def reading() -> None:
        payload = board.reading()
        timer[0] = utime.ticks_add(timer[0], board.pause_ms() - timer[1])
        if payload is not None:
            node.send(payload)

    node.every(1, reading)
    timer = node.timers[-1]
