"""The data path: check a packet, embed the edge to the parent, and send it.

A packet is kept as it was received until a send succeeds, so a failed edge never stays in a field.
Whatever depends only on the hop count is in a table made at boot.
"""

from node_firmware import wire
from node_firmware.compat import const, pack_into
from node_firmware.wire import HEADER_BYTES, HOPS_AT, SEQ_AT, SOURCE_AT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from node_firmware.interfaces import Clock, Config, Router, Scheme, Transmit

_RECENT = const(64)  # a repeat follows its original closely; a power of two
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
        self._transmit = transmit
        self._clock = clock
        self._count = count
        self.prefix = wire.prefix(config.kind, config.seal, config.network)
        self._header = bytearray(self.prefix + bytes((config.node,)) + first_seq + b"\0")
        sizes = [scheme.field_bytes(config, hops) for hops in range(config.max_hops + 1)]
        self._shortest = bytes(wire.payload_at(config.seal) + size for size in sizes)
        self.max_payload = frame_bytes - self._shortest[-1]
        self._plans = [
            (sizes[hops + 1] - sizes[hops], embed, sizes[hops + 1])
            for hops, embed in enumerate(scheme.steps(config))
        ]
        self._max_hops = config.max_hops
        self._key = self._fold = None
        if config.seal:
            from node_firmware.seal import Key

            self._key = Key(config.key)
            self._fold = self._key.fold if config.seal == 2 else None
        self._recent = [-1] * _RECENT
        self._buffers = {}  # type: dict[int, tuple[bytearray, str]]
        self.waiting = []  # type: list[tuple[int, bytes]]
        self.sent = 0

    def originate(self, payload: bytes, header: "bytearray | None" = None) -> bytes:
        """A new packet that has made no hop yet. Another `header` counts ids of its own."""
        if len(payload) > self.max_payload:
            raise ValueError(
                "payload of %d bytes; the most is %d" % (len(payload), self.max_payload)
            )
        header = header or self._header
        at = HOPS_AT - 1
        while at > SEQ_AT and header[at] == 255:
            header[at] = 0
            at -= 1
        header[at] = (header[at] + 1) & 255
        tags = self._key.source_tag(header, payload) if self._key else b""
        if self._fold:
            tags += bytes(wire.TAG_BYTES)
        return bytes(header) + tags + payload

    def accept(self, packet: bytes) -> None:
        """Forward a received packet that has our prefix."""
        size = len(packet)
        if size < HEADER_BYTES:
            return self._count("malformed")
        hops = packet[HOPS_AT]
        if hops >= self._max_hops:
            return self._count("hop_limit")
        if not (hops and 0 <= size - self._shortest[hops] <= self.max_payload):
            return self._count("malformed")
        source = packet[SOURCE_AT]
        # The source and the low 22 bits of the packet id: the most a small integer holds.
        key = source << 22 | (packet[6] & 63) << 16 | packet[7] << 8 | packet[8]
        recent = self._recent
        slot = (key + source) & (_RECENT - 1)
        if recent[slot] == key or source == self._header[SOURCE_AT]:
            return self._count("repeated")
        recent[slot] = key
        if self.waiting or not self._forward(packet, size, hops):
            self._hold(packet)
        return None

    def send(self, payload: bytes, header: "bytearray | None" = None) -> bool:
        packet = self.originate(payload, header)
        return (not self.waiting and self._forward(packet, len(packet), 0)) or self._hold(packet)

    def retry(self) -> bool:
        """Settle the oldest waiting packet if possible; True when it is gone."""
        since_ms, packet = self.waiting[0]
        if self._clock.ticks_diff(self._clock.ticks_ms(), since_ms) > _MAX_WAIT_MS:
            self._count("no_route")
        elif not self._forward(packet, len(packet), packet[HOPS_AT]):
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

    def _forward(self, packet: bytes, size: int, hops: int) -> bool:
        growth, embed, field_bytes = self._plans[hops]
        size += growth
        out, padded = self._buffers.get(size) or self._new_buffer(size)
        for _ in range(_ATTEMPTS):
            link = self._router.parent
            if link is None:
                break
            edge = link.edge
            if edge is None:
                edge = link.edge = self._scheme.edge(self._config, link.node)
            pack_into(padded, out, 0, packet)  # copies, and clears the rest
            out[HOPS_AT] = hops + 1
            if embed:
                embed(out, edge)
            if self._fold:
                self._fold(out, size - field_bytes, link.node)
            try:
                self._transmit(link.address, out)
            except OSError:
                self._count("send_failed")
                self._router.failed(link)
                continue
            if link.penalty:
                link.penalty = link.penalty * 7 >> 3
            self.sent = (self.sent + 1) & 0x1FFFFFFF
            return True
        return False
