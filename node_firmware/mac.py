"""One hop: sends a frame, and finds out whether it arrived, whatever this radio tells.

Digi leaves open how `transmit` reports a missing acknowledgement, so two sends to an address that
nobody has find that out at boot. Either it raises; or the counters EA and EC move; or nothing
tells, and the neighbour is asked to acknowledge each packet with a frame of our own.

In the last two cases a sent packet stays `unconfirmed` for a moment, and the next need not wait for
it. The counters do not say which send failed, so all that may have are sent again.
"""

from node_firmware import wire
from node_firmware.compat import const
from node_firmware.wire import HEADER_BYTES, HOPS_AT, SOURCE_AT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_firmware.interfaces import Clock, Config, Radio, Transmit
    from node_firmware.link import Link

RAISES = const(0)
COUNTS = const(1)
SILENT = const(2)

BROADCAST = b"\0\0\0\0\0\0\xff\xff"
LONG_MS = const(86400000)  # the longest timer; ticks wrap after twelve days
_EAGAIN = const(7011)
_BUSY_MS = const(500)  # twice what six tries take on a crowded channel
_VERDICT_MS = const(120)  # six tries each way, or one and the RSU's serial adapter
_JUST_SENT_MS = const(117)  # with so long to its verdict, a send cannot have failed yet
_REPLY_MS = const(12)  # by then the packet is three hops on, and the reply is not in its way
_MAX_FRAMES = const(6)  # unconfirmed, and as many replies


def _transmitter(radio: "Radio", options: int) -> "Transmit":
    """The cheapest call that sends a bytearray on this radio."""

    def with_options(address: bytes, packet: "Any") -> None:
        radio.transmit(address, packet, tx_options=options)

    def from_bytes(address: bytes, packet: "Any") -> None:
        transmit(address, bytes(packet))

    transmit = with_options if options else radio.transmit  # type: Transmit
    try:
        # Digi promises only str and bytes. This is too long to be sent, so it only checks the type.
        transmit(BROADCAST, bytearray(256))
    except TypeError:
        return from_bytes
    except (ValueError, OSError):
        pass
    return transmit


def try_radio(mac: "Mac", radio: "Radio", clock: "Clock") -> None:
    """Twice, since one error could be that of a radio that is still starting."""
    try:
        for _ in range(40):  # until AI is 0 every send raises, whatever the radio does later
            if not radio.atcmd("AI"):
                break
            clock.sleep_ms(50)
    except Exception:  # a KeyError, where the radio's firmware lacks it
        pass
    raised = at_once = later = 0
    mac.has_failed()
    for _ in range(2):
        raised += not mac.transmit(b"\0\x13\xa2\0\0\0\0\0", mac.ask)
        at_once += mac.has_failed()
        clock.sleep_ms(_VERDICT_MS)
        later += mac.has_failed()
    mac.tells = RAISES if raised == 2 else COUNTS if at_once + later > 1 else SILENT
    mac.verdict_ms = 0 if 2 in (raised, at_once) else _VERDICT_MS


class Mac:
    def __init__(
        self,
        config: "Config",
        radio: "Radio",
        clock: "Clock",
        urandom: "Callable[[int], bytes]",
        judge: "Callable[[Link, bytes, int, bool], None]",
    ) -> None:
        """`judge` gets each watched packet's link, the packet, its time, and whether it arrived."""
        self._radio = radio
        self._clock = clock
        self._judge = judge
        self.urandom = urandom
        self.send_now = _transmitter(radio, config.tx_options)
        self.tells, self.verdict_ms = RAISES, 0
        self.ask = wire.escape(config.network, wire.ASK_FOR_ACKS)
        self.ack = wire.escape(config.network, wire.ACK)
        self.beacon = b""  # the last that this node sent
        self.askers = None  # type: bytearray | None  # a bit for each last byte of an address
        self.has_news = True  # for Node.tick, which otherwise waits for its next timer
        self.is_probing = False  # a failure that is counted now would be put down to the probe
        self._failures = 0
        self._unconfirmed = []  # type: list[tuple[int, Link, bytes, int, bool]]
        self._replies = []  # type: list[tuple[int, bytes, bytes]]

    def transmit(self, address: bytes, packet: "Any", error: "Any" = None) -> bool:
        """Waits while the last frame to this address is queued; False if the radio then raises.

        `error` is that of a first try by the caller.
        """
        for _ in range(_BUSY_MS):
            if error:
                if error.args[0] != _EAGAIN:
                    break
                self._clock.sleep_ms(1)
            try:
                self.send_now(address, packet)
                return True
            except OSError as caught:
                error = caught
        return False

    def watch(self, link: "Link", packet: bytes, since_ms: int, is_sent: bool = True) -> None:
        """Have it judged. A neighbour that sends no acknowledgements must be taken on trust."""
        clock, entries = self._clock, self._unconfirmed
        if len(entries) == _MAX_FRAMES:  # the oldest is let go, unless the router waits for it
            entries.pop(1 if entries[0][2] is self.ask else 0)
        due_ms = clock.ticks_add(clock.ticks_ms(), self.verdict_ms)
        is_presumed = is_sent and (self.tells != SILENT or link.unmarked > 0)
        entries.append((due_ms, link, packet, since_ms, is_presumed))
        self.has_news = True

    def probe(self, link: "Link") -> None:
        """Try the link. Older firmware would count a request for acknowledgements as foreign."""
        packet = self.ask if self.tells == SILENT and not link.unmarked else self.beacon
        self.is_probing = self.tells == COUNTS
        self.watch(link, self.ask, 0, self.transmit(link.address, packet))

    def reply(self, address: bytes, packet: bytes, delay_ms: int = _REPLY_MS) -> None:
        if packet and len(self._replies) < _MAX_FRAMES:
            clock = self._clock
            self._replies.append((clock.ticks_add(clock.ticks_ms(), delay_ms), address, packet))
            self.has_news = True

    def acknowledge(self, packet: bytes, address: bytes) -> None:
        """If its sender has asked for that, or does so in this packet."""
        at, bit = address[7] >> 3, 1 << (address[7] & 7)
        if packet == self.ask:
            self.askers = self.askers or bytearray(32)
            self.askers[at] |= bit
        if self.askers and self.askers[at] & bit:
            self.reply(address, self.ack + packet[SOURCE_AT:HEADER_BYTES])

    def acknowledged(self, ack: bytes, address: bytes) -> None:
        for entry in self._unconfirmed:
            if entry[1].address == address and entry[2][SOURCE_AT:HOPS_AT] == ack[4:HEADER_BYTES]:
                self._unconfirmed.remove(entry)
                return self._judge(entry[1], entry[2], entry[3], True)

    def has_failed(self) -> bool:
        """Whether the radio has counted a failed send since the last call."""
        before, atcmd = self._failures, self._radio.atcmd
        try:
            total = self._failures = atcmd("EA") + atcmd("EC")
            if total >> 15:  # they stop at 65,535
                self._failures = 0
                atcmd("EA", 0)
                atcmd("EC", 0)
        except Exception:  # a KeyError, where the radio's firmware lacks them
            return False
        return total != before  # type: ignore[no-any-return]

    def tick(self) -> int:
        """Do what is due, and return the milliseconds until more is."""
        clock, entries, replies = self._clock, self._unconfirmed, self._replies
        now, wait_ms = clock.ticks_ms(), LONG_MS
        is_counted = self.tells == COUNTS
        has_failed = is_counted and entries and self.has_failed()
        for _ in range(len(entries)):  # not those that a verdict adds
            due_ms, link, packet, since_ms, is_presumed = entries[0]
            # The radio takes a frame only when it has done with the last one to that address.
            is_over = is_counted and len(entries) > 1 and entries[1][1] is link
            if not (has_failed or is_over or clock.ticks_diff(due_ms, now) <= 0):
                wait_ms = clock.ticks_diff(due_ms, now)
                break
            entries.pop(0)
            self._judge(link, packet, since_ms, is_presumed and not has_failed)
            if entries and clock.ticks_diff(entries[0][0], now) > _JUST_SENT_MS:
                has_failed = False
        while replies and clock.ticks_diff(replies[0][0], now) <= 0:
            _, address, packet = replies.pop(0)
            self.transmit(address, packet)
        return min(wait_ms, clock.ticks_diff(replies[0][0], now)) if replies else wait_ms
