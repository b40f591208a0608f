"""What only a leaf has: sleep, and a way to find a parent that costs little time awake.

A leaf offers no route, so it can close no loop and needs no rounds. It asks once, and each
neighbour with a route answers with its last beacon. It keeps a parent until sends to it fail.
"""

from node_firmware import wire
from node_firmware.beacon import PAUSED, Beacons
from node_firmware.compat import const
from node_firmware.link import Link, may_use
from node_firmware.mac import BROADCAST, LONG_MS, SILENT, Mac

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_firmware.interfaces import Config

LISTEN_MS = const(160)  # after a send: for its verdict, and for a command that the RSU has held
SERVICE_MS = const(20000)  # after power-on or a knock: for the flasher and the doctor
_SHORTEST_SLEEP_MS = const(10)
_LONGEST_SLEEP_MS = const(3600000)
_AT_ONCE_MS = const(2)
_PIN_LOW_SLEEP_MS = const(1000)
_KNOCK_MS = const(100)  # the pin wakes it this soon, three times running, when a host pulses DTR
_FIRST_PAUSE_MS = const(1000)  # between asks; it doubles
_LONGEST_PAUSE_MS = const(120000)
_REFRESH_MS = const(900000)  # a parent's route may have grown long, or a better one appeared
_MAX_LINKS = const(4)
_GONE = const(4)  # failed sends in a row


class Sleeper:
    """Also the leaf's clock, which counts sleep whether or not the radio's does."""

    def __init__(self, xbee: "Any", clock: "Any") -> None:
        self._radio = xbee.XBee()
        self._by_pin = xbee.PIN_WAKE
        self._ticks_ms = clock.ticks_ms
        self.ticks_add = clock.ticks_add
        self.ticks_diff = clock.ticks_diff
        self.sleep_ms = clock.sleep_ms
        self._missed_ms = self._sent = self._knocks = 0
        self._is_low = False
        self._until_ms = self.ticks_add(self.ticks_ms(), SERVICE_MS)

    def ticks_ms(self) -> int:
        return self.ticks_add(self._ticks_ms(), self._missed_ms)  # type: ignore[no-any-return]

    def stay_awake(self, duration_ms: int) -> None:
        until_ms = self.ticks_add(self.ticks_ms(), duration_ms)
        if self.ticks_diff(until_ms, self._until_ms) > 0:
            self._until_ms = until_ms

    def rest(self, node: "Any", wait_ms: int, our_timers: int) -> int:
        """Sleep through `wait_ms` if nothing may still come. Returns how long to listen instead."""
        if self._sent != node.relay.sent:
            self._sent = node.relay.sent
            self.stay_awake(LISTEN_MS)
        before = self.ticks_ms()
        left_ms = self.ticks_diff(self._until_ms, before)  # type: int
        if left_ms > 0 or wait_ms < _SHORTEST_SLEEP_MS:
            return min(wait_ms, max(1, left_ms))
        self.stay_awake(LISTEN_MS)  # should the radio refuse to sleep, it is not asked at once
        slept_ms = self._radio.sleep_now(min(wait_ms, _LONGEST_SLEEP_MS), True)
        was_low, self._is_low = self._is_low, slept_ms < _AT_ONCE_MS
        is_pin = self._radio.wake_reason() == self._by_pin
        if self._is_low:  # a radio may refuse to sleep while the pin is held low
            is_pin = not was_low
            if was_low:
                slept_ms = self._radio.sleep_now(min(wait_ms, _PIN_LOW_SLEEP_MS), False)
        else:
            self._knocks = self._knocks + 1 if is_pin and slept_ms < _KNOCK_MS else 0
        missed_ms = slept_ms - self.ticks_diff(self.ticks_ms(), before)
        # Ticks wrap at 2**30, and `ticks_add` takes no more than half of that.
        missed_ms = self._missed_ms + max(0, missed_ms) & 0x3FFFFFFF
        self._missed_ms = self.ticks_diff(missed_ms, 0)
        now = self._until_ms = self.ticks_ms()
        if self._knocks > 2:
            self._knocks = 0
            self.stay_awake(SERVICE_MS)
        if is_pin:  # so that the application looks at its sensors now
            for timer in node.timers[our_timers:]:
                timer[0] = now
        node.mac.has_news = True
        return 0


def _rank(link: Link) -> int:
    return link.cost + 4 * link.penalty


class LeafRouter:
    is_paused = True  # so packets wait for a parent however long that takes

    def __init__(self, config: "Config", beacons: Beacons, clock: "Any", mac: Mac) -> None:
        self._config = config
        self._beacons = beacons
        self._clock = clock
        self._mac = mac
        self._links = []  # type: list[Link]
        self._pause_ms = 0
        self._asked_ms = clock.ticks_add(clock.ticks_ms(), -_REFRESH_MS)
        self.parent = None  # type: Link | None

    def heard(self, packet: bytes, address: bytes) -> bool:
        fields = self._beacons.parse(packet)
        if fields is None:
            return False
        node, _, cost, hops, count = fields
        link = Link(node, address)
        for known in self._links:
            if known.address == address:
                link = known
                self._links.remove(known)
                break
        link.cost = cost
        is_mute = node and (cost ^ count) & 7 and self._mac.tells == SILENT
        is_route = cost < PAUSED and hops < self._config.max_hops
        if is_route and not is_mute and node == link.node and may_use(self._config, node):
            self._links = sorted(self._links + [link], key=_rank)[:_MAX_LINKS]
        return True

    def failed(self, link: Link) -> None:
        link.penalty += 256 - link.penalty >> 3
        link.misses += 1
        if link.misses >= _GONE and link in self._links:
            self._links.remove(link)

    def tried(self, link: Link, works: bool) -> None:
        """A leaf sends no probes: an answer has shown that the link works both ways."""

    def doubt(self) -> None:
        """No packet passes through a leaf, so none comes back."""

    def tick(self) -> int:
        clock, config = self._clock, self._config
        since_ms = clock.ticks_diff(clock.ticks_ms(), self._asked_ms)  # type: int
        if since_ms >= (_REFRESH_MS if self._links else self._pause_ms):
            # Failures that follow each other closely are one outage.
            pause_ms = 2 * self._pause_ms * (since_ms < 2 * _LONGEST_PAUSE_MS)
            self._pause_ms = min(_LONGEST_PAUSE_MS, pause_ms or _FIRST_PAUSE_MS)
            self._pause_ms += self._mac.urandom(1)[0]
            self._asked_ms, since_ms = clock.ticks_ms(), 0
            for _ in range(2):  # nothing acknowledges a broadcast
                self._mac.transmit(BROADCAST, wire.escape(config.network, wire.ASK_FOR_PARENT))
            clock.stay_awake(LISTEN_MS)
            if config.next_hop is not None and config.next_hop_address and not self._links:
                self._links.append(Link(config.next_hop, config.next_hop_address))
        if since_ms < LISTEN_MS and not self.parent:  # more answers may come
            return LISTEN_MS - since_ms
        self.parent = min(self._links, key=_rank) if self._links else None
        return LONG_MS if self.parent else self._pause_ms - since_ms
