"""The data path: check a packet, embed the edge to the parent, and send it.

A packet is kept as it was received until a send succeeds, so a failed edge never stays in a field.
Whatever depends only on the hop count is in a table made at boot, and bookkeeping follows the send.

A repeat is nearly always the last packet relayed from its source. Three bytes for each source
remember that one: the id's last byte, and two of the seal mixed with the hop count and more of the
id. So a packet that comes back with more hops goes on, and so does a real one after a forgery that
took its id.
"""

from node_firmware import wire
from node_firmware.compat import const, pack_into, sha256
from node_firmware.mac import LONG_MS
from node_firmware.wire import HEADER_BYTES, HOPS_AT, SEQ_AT, SOURCE_AT, TAG_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_firmware.interfaces import Clock, Config, Router, Scheme, Transmit
    from node_firmware.link import Link

_ID_HIGH_AT = const(7)  # the last two bytes of the packet id
_ID_LOW_AT = const(8)
_MAX_BUFFERS = const(5)  # one per length of packet in use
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
        mac: "Any" = None,
    ) -> None:
        """With no `mac`, as in a bench, a packet is sent once or lost."""
        self._mac = mac
        self._config = config
        self._edge = scheme.edge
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
        self._secret = config.seal == 1 and not config.hmac and config.key
        self._key = fold = None
        if config.seal:
            from node_firmware.seal import Key

            self._key = Key(config.key, config.hmac)
            fold = self._key.fold if config.seal == 2 else None
        last_ids = marks = None  # type: Any
        if not config.leaf:
            last_ids, marks = bytearray(config.nodes), bytearray(2 * config.nodes)
        self._buffers = {}  # type: dict[int, tuple[bytearray, str]]
        self.waiting = []  # type: list[list[Any]]
        self.sent = self._retry_ms = 0
        self._spread = 0  # the longest pause within a backlog, in 256 ms; negative before it starts

        # One function, with its tools as defaults: a local is read seven times as fast as an
        # attribute, and a call would cost a tenth of the step.
        def accept(
            packet: bytes,
            since_ms: "int | None" = None,
            self: Relay = self,
            node: int = config.node,
            nodes: int = config.nodes,
            plans: "list[tuple[int, int, int, int, Any]]" = plans,
            last_ids: bytearray = last_ids,
            marks: bytearray = marks,
            seal_at: int = HEADER_BYTES if config.seal else -2,  # the chain's ends the packet
            buffers: "dict[int, tuple[bytearray, str]]" = self._buffers,
            router: "Router" = router,
            fold: "Any" = fold,
            transmit: "Transmit" = transmit,
            watch: "Any" = mac and mac.tells and mac.watch,
            length: "Callable[[bytes], int]" = len,
            copy: "Any" = pack_into,
        ) -> "bool | None":
            """Send a packet with our prefix on: True; or keep it: False; or drop it: None.

            One with no `since_ms` has just been heard, and is checked first. A new one of this
            node's has -1.
            """
            size = length(packet)
            try:
                hops = packet[HOPS_AT]
                shortest, longest, growth, next_hops, embed = plans[hops]
            except IndexError:
                return self._count("malformed" if size < HEADER_BYTES else "hop_limit")
            if not config.leaf and since_ms is None:
                if size < shortest or size > longest:
                    return self._count("malformed")
                source = packet[SOURCE_AT]
                is_own = source == node
                source %= nodes  # the network may have grown since this node was flashed
                id_low = packet[_ID_LOW_AT]
                first = packet[seal_at] ^ hops
                second = packet[seal_at + 1] ^ packet[_ID_HIGH_AT]
                if last_ids[source] == id_low or is_own:
                    if (id_low, first, second) == (
                        last_ids[source],
                        marks[source],
                        marks[~source],
                    ):
                        return self._count("repeated")
                    if id_low or is_own:  # 0 is also what an unused entry holds
                        self._count("returned")
                        router.doubt()
                last_ids[source] = id_low
                marks[source] = first
                marks[~source] = second
            link = router.parent
            if link is None:  # `not link` would look for __bool__ first
                return self.hold(packet, since_ms)
            try:
                out, padded = buffers[size + growth]
            except KeyError:
                out, padded = self._new_buffer(size + growth)
            edge = link.edge
            if edge is None:
                edge = link.edge = self._edge(self._config, link.node)
            copy(padded, out, 0, packet)  # and clear the rest
            out[HOPS_AT] = next_hops
            if embed:
                embed(out, edge)
            if fold:
                fold(out, self._payload_at + size - shortest, link.node)
            try:
                transmit(link.address, out)
            except OSError as error:
                if not (self._mac and self._mac.transmit(link.address, out, error)):
                    self.failed(link)
                    return self.hold(packet, since_ms)
            if watch:
                watch(link, packet, since_ms)
            elif link.penalty:
                link.delivered()
            self.sent = self.sent + 1 & 0x1FFFFFFF
            return True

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
        if self._secret:  # the default seal, written out since a call would cost a tenth more
            payload = sha256(self._secret + header + payload).digest()[:TAG_BYTES] + payload
        elif (self._config.hmac or self._config.seal == 2) and self._key:
            path_tag = bytes(self._payload_at - HEADER_BYTES - TAG_BYTES)
            payload = self._key.source_tag(header, payload) + path_tag + payload
        packet = header + payload  # type: Any
        # Its own packets keep their order, so that the last reading to arrive is the newest.
        if not self.waiting:
            return self.accept(packet, -1) is not None
        self._spread >>= 1  # a busy source cannot afford the pauses
        return self.hold(packet, -1) is not None

    def failed(self, link: "Link") -> None:
        """The pause is random, or two senders that cannot hear each other would collide again."""
        self._count("send_failed")
        self._router.failed(link)
        if self._mac:
            self._pause(8 + (self._mac.urandom(1)[0] >> 1))

    def hold(self, packet: bytes, since_ms: "int | None") -> "bool | None":
        """A packet that has waited before goes first. Returns as `accept` does."""
        waiting = self.waiting
        at = 0
        if since_ms is None or since_ms < 0:
            at, since_ms = _MAX_WAITING, self._clock.ticks_ms()
        if self._mac:
            self._mac.has_news = True
        waiting.insert(at, [since_ms, packet])
        if len(waiting) > _MAX_WAITING:
            self._count("queue_full")
            if self._config.leaf:  # it may be cut off for days, and keeps its newest readings
                waiting.pop(0)
            else:
                waiting.pop()
                return None
        return False

    def tick(self) -> int:
        """Settle the oldest waiting packet if it is time; return the milliseconds until then."""
        waiting, router = self.waiting, self._router
        if not waiting:
            self._spread = 0
            return LONG_MS
        now = self._clock.ticks_ms()
        if router.is_paused or self._spread > 1:
            for entry in waiting:
                entry[0] = now
        pause_ms = self._clock.ticks_diff(self._retry_ms, now)
        if self._clock.ticks_diff(now, waiting[0][0]) > _MAX_WAIT_MS:
            waiting.pop(0)
            self._count("no_route")
        elif not router.parent:
            self._spread = -8 if router.is_paused else -1
            return LONG_MS if router.is_paused else 1000
        elif self._mac.is_probing:  # its verdict brings the next tick
            return 1000
        elif 0 < pause_ms < 4096:
            return pause_ms
        else:
            # When a route comes back every node has a backlog, and the channel takes only so much.
            # The first pause also lets the beacons that bring the news go by.
            spread, self._spread = self._spread, abs(self._spread)
            if spread >= 0:
                since_ms, packet = waiting.pop(0)
                self.accept(packet, since_ms)
            if spread:
                self._pause(self._spread * (self._mac.urandom(1)[0] + 256 * (spread < -1)))
        return 0

    def _pause(self, duration_ms: int) -> None:
        self._retry_ms = self._clock.ticks_add(self._clock.ticks_ms(), duration_ms)

    def _new_buffer(self, size: int) -> "tuple[bytearray, str]":
        if len(self._buffers) == _MAX_BUFFERS:
            self._buffers.popitem()
        entry = self._buffers[size] = bytearray(size), "%ds" % size
        return entry
