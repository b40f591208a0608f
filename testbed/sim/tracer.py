"""Works out, from outside the firmware, which packet each data frame that a node sends carries.

So a packet's trail can go on beside its bytes, however long the node has kept it or however often
it sends it again.
"""

from typing import TypeVar

from node_firmware import wire
from rsu_decoder.recovery.result import NodePath
from testbed.sim.medium import Medium, TracedFrame
from testbed.sim.tally import SentPacket, Standing, Trail

_MAX_REMEMBERED = 256  # far more packets than a node keeps waiting
_ID_MASK = (1 << 8 * (wire.HOPS_AT - wire.SEQ_AT)) - 1
_DROPS = ("queue_full", "hop_limit", "malformed")
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class Tracer:
    """One node's."""

    def __init__(self, medium: Medium, node: int) -> None:
        self._medium, self._node = medium, node
        self._own: dict[int, SentPacket] = {}  # by id
        self._received: dict[bytes, dict[NodePath, TracedFrame]] = {}  # by header, then by route
        self._in_hand: TracedFrame | Trail | None = None  # what the firmware is working on

    def originated(self, header: bytes, payload: bytes, now_us: int, standing: Standing) -> None:
        """`header` has the id of the packet before this one."""
        seq = _id_in(header) + 1 & _ID_MASK
        packet = self._medium.tally.sent(self._node, seq, payload, now_us, standing)
        self._in_hand = self._first_trail(_remember(self._own, seq, packet))

    def received(self, frame: TracedFrame) -> None:
        self._in_hand = frame
        copies = _remember(self._received, frame.payload[: wire.HEADER_BYTES], {})
        copies.setdefault(frame.trail.path, frame)

    def counted(self, name: str) -> None:
        """The firmware has added one to this counter."""
        if (held := self._in_hand) and name in _DROPS:
            self._medium.tally.lost(held if isinstance(held, Trail) else held.trail, name)

    def rested(self) -> None:
        self._in_hand = None

    def leaving(self, dest: bytes, packet: bytes) -> tuple[Trail, TracedFrame | None]:
        """Its trail so far, and the frame that it was made from if it is being relayed."""
        origin, self._in_hand = self._origin(dest, packet), None
        if origin:
            return origin.trail, origin
        seq = _id_in(packet)
        own = self._own.get(seq) or self._medium.tally.undelivered.get((self._node, seq))
        return self._first_trail(own) if own else Trail((self._node,), is_report=True), None

    def _first_trail(self, packet: SentPacket) -> Trail:
        sealing_us = self._medium.work_us(len(packet.payload)).sealing
        return Trail((self._node,), False, False, packet, sealing_us)

    def _origin(self, dest: bytes, packet: bytes) -> TracedFrame | None:
        medium, held, hops = self._medium, self._in_hand, packet[wire.HOPS_AT]
        header = packet[: wire.HOPS_AT] + bytes((hops - 1 & 255,))
        copies = list(self._received.get(header, {}).values())
        if isinstance(held, TracedFrame) and held.payload.startswith(header):
            if len(copies) == 1:
                return held
            copies.insert(0, held)
        if len(copies) > 1:  # they came by different routes, and only the field tells which it is
            head = max(medium.node_at.get(dest, wire.RSU), wire.RSU)
            before_field = packet[: -medium.network.shared_config.field_bytes(hops)]
            for copy in copies:
                path = (*copy.trail.path, head)
                is_whole = len(path) == hops + 1  # an attacker may have hidden its hop
                if is_whole and packet.endswith(medium.embedder.field(path, before_field)):
                    return copy
        return copies[0] if copies else None


def _id_in(packet: bytes) -> int:
    return int.from_bytes(packet[wire.SEQ_AT : wire.HOPS_AT], "big")


def _remember(table: dict[_Key, _Value], key: _Key, value: _Value) -> _Value:
    """As `setdefault`, forgetting the oldest."""
    if key not in table and len(table) == _MAX_REMEMBERED:
        del table[next(iter(table))]
    return table.setdefault(key, value)
