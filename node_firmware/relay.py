"""The data path: check a packet, embed the edge to the parent, and send it.

A packet is kept as it was received until a send succeeds, so a failed edge never stays in a field.
Whatever depends only on the hop count is in a table made at boot, and bookkeeping follows the send.

A sender repeats a packet before it sends another, so a repeat is the last packet relayed from its
source. Two bytes for each source remember that one: the id's last byte, and the byte before it
XOR the hop count, shifted clear of the bits in which near ids differ. A packet that comes back has
more hops, so it goes on.
"""

from node_firmware import wire
from node_firmware.compat import const, pack_into
from node_firmware.wire import HEADER_BYTES, HOPS_AT, SEQ_AT, SOURCE_AT, TAG_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_firmware.interfaces import Clock, Config, Router, Scheme, Transmit

_ID_HIGH_AT = const(7)  # the last two bytes of the packet id
_ID_LOW_AT = const(8)
_MAX_BUFFERS = const(5)  # one per length of packet in use
_ATTEMPTS = const(3)  # each blocks for up to four MAC tries, while the receive queue fills
_MAX_WAITING = const(8)  # about 130 bytes of heap each
_MAX_WAIT_MS = const(12000)  # two beacon rounds, and well inside the RSU's duplicate window


class Relay:
    def __init__(
        self,
        config: "Config",
        scheme: "Scheme",
        router: "Router",
        transmit: "Transmit",
        clock: "Clock",
        count: "Callable[[str], None]",
        frame_bytes: int,
        first_seq: bytes,
    ) -> None:
        self._config = config
        self._scheme = scheme
        self._router = router
        self._clock = clock
        self._count = count
        self._length = len  # a built-in is the slowest kind of name to find
        self.prefix = wire.prefix(config.kind, config.seal, config.network)
        self._header = bytearray(self.prefix + bytes((config.node,)) + first_seq + b"\0")
        self._payload_at = start = wire.payload_at(config.seal)
        self.max_payload = frame_bytes - start - scheme.field_bytes(config, config.max_hops)
        plans = []  # type: list[tuple[int, int, int, int, Any]]
        for embed in scheme.steps(config):
            hops = len(plans)
            shortest = start + scheme.field_bytes(config, hops)
            growth = start + scheme.field_bytes(config, hops + 1) - shortest
            longest = shortest + self.max_payload if hops else -1  # no radio sends 0 hops
            plans.append((shortest, longest, growth, hops + 1, embed))
        self._key = fold = None
        if config.seal:
            from node_firmware.seal import Key

            self._key = Key(config.key, config.hmac)
            fold = self._key.fold if config.seal == 2 else None
        # For every source that a byte can name, since the network may grow while this node runs.
        last_ids, last_marks = bytearray(256), bytearray(256)
        self._buffers = {}  # type: dict[int, tuple[bytearray, str]]
        self.waiting = []  # type: list[tuple[int, bytes]]
        self.sent = 0

        # One function, with its tools as defaults: a local is read seven times as fast as an
        # attribute, and a call would cost a tenth of the step.
        def accept(
            packet: bytes,
            is_heard: bool = True,
            self: Relay = self,
            node: int = config.node,
            plans: "list[tuple[int, int, int, int, Any]]" = plans,
            last_ids: bytearray = last_ids,
            last_marks: bytearray = last_marks,
            waiting: "list[Any]" = self.waiting,
            buffers: "dict[int, tuple[bytearray, str]]" = self._buffers,
            router: "Router" = router,
            fold: "Any" = fold,
            transmit: "Transmit" = transmit,
            length: "Callable[[bytes], int]" = len,
            copy: "Any" = pack_into,
        ) -> "bool | None":
            """Forward a packet with our prefix. One that `is_heard` is checked, and may wait."""
            size = length(packet)
            try:
                hops = packet[HOPS_AT]
                shortest, longest, growth, next_hops, embed = plans[hops]
            except IndexError:
                return self._count("malformed" if size < HEADER_BYTES else "hop_limit")
            if is_heard:
                if size < shortest or size > longest:
                    return self._count("malformed")
                source = packet[SOURCE_AT]
                id_low = packet[_ID_LOW_AT]
                id_high = packet[_ID_HIGH_AT]
                if last_ids[source] == id_low or source == node:
                    earlier = last_marks[source] ^ id_high  # its hop count, shifted
                    if earlier == hops << 3 and last_ids[source] == id_low > 0:  # 0 is unwritten
                        return self._count("repeated")
                    if source == node or 0 < earlier < hops - 1 << 3:  # a loop has two hops
                        self._count("returned")
                        router.doubt()
                last_ids[source] = id_low
                last_marks[source] = id_high ^ hops << 3
                if waiting:
                    return self._hold(packet)
            try:
                out, padded = buffers[size + growth]
            except KeyError:
                out, padded = self._new_buffer(size + growth)
            attempts = _ATTEMPTS
            while attempts:
                link = router.parent
                if link is None:  # `not link` would look for __bool__ first
                    break
                edge = link.edge
                if edge is None:
                    edge = link.edge = self._scheme.edge(self._config, link.node)
                copy(padded, out, 0, packet)  # and clear the rest
                out[HOPS_AT] = next_hops
                if embed:
                    embed(out, edge)
                if fold:
                    fold(out, self._payload_at + size - shortest, link.node)
                try:
                    transmit(link.address, out)
                except OSError:
                    self._count("send_failed")
                    router.failed(link)
                    attempts -= 1
                    continue
                if link.penalty:
                    link.penalty, link.misses = link.penalty * 7 >> 3, 0
                self.sent = self.sent + 1 & 0x1FFFFFFF
                return True
            return is_heard and self._hold(packet)

        self.accept = accept

    def originate(self, payload: bytes) -> bytes:
        return bytes(self._payload_at) + payload

    def send(self, payload: bytes, header: "bytearray | None" = None) -> bool:
        """Send a packet of this node's. Another `header` counts ids of its own."""
        size = self._length(payload)
        if size > self.max_payload:
            raise ValueError("payload of %d bytes; the most is %d" % (size, self.max_payload))
        if header is None:
            header = self._header
        at = _ID_LOW_AT
        while header[at] == 255 and at > SEQ_AT:
            header[at] = 0
            at -= 1
        header[at] = header[at] + 1 & 255
        if self._key is not None:
            path_tag = bytes(self._payload_at - HEADER_BYTES - TAG_BYTES)
            payload = self._key.source_tag(header, payload) + path_tag + payload
        packet = header + payload  # type: Any
        return (not self.waiting and self.accept(packet, False)) or self._hold(packet)

    def retry(self) -> bool:
        """Settle the oldest waiting packet if possible; True when it is gone."""
        since_ms, packet = self.waiting[0]
        if self._clock.ticks_diff(self._clock.ticks_ms(), since_ms) > _MAX_WAIT_MS:
            self._count("no_route")
        elif not self.accept(packet, False):
            return False
        self.waiting.pop(0)
        return True

    def _hold(self, packet: bytes) -> bool:
        if len(self.waiting) == _MAX_WAITING:
            self._count("queue_full")
            return False
        self.waiting.append((self._clock.ticks_ms(), packet))
        return True

    def _new_buffer(self, size: int) -> "tuple[bytearray, str]":
        if len(self._buffers) == _MAX_BUFFERS:
            self._buffers.popitem()
        entry = self._buffers[size] = bytearray(size), "%ds" % size
        return entry
