"""One node: sorts what the radio receives, runs timers, and is what an application talks to."""

import sys

from node_firmware import wire
from node_firmware.beacon import Beacons
from node_firmware.compat import const
from node_firmware.mac import LONG_MS, RAISES, SILENT, Mac, try_radio
from node_firmware.relay import Relay

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_firmware.interfaces import Clock, Config, Radio, Router, Scheme
    from node_firmware.link import Link

_MAX_ERROR_BYTES = const(20)


class Node:
    """An application may use `id`, `leaf`, `max_payload`, `send`, `every`, `on_message` and
    `counters`.
    """

    def __init__(
        self,
        config: "Config",
        scheme: "Scheme",
        radio: "Radio",
        clock: "Clock",
        urandom: "Callable[[int], bytes]",
        router: "Router | None" = None,
        has_air: bool = False,
    ) -> None:
        """A node that is given a `router` takes every send on trust, unless it `has_air`."""
        self.id = config.node
        self.leaf = config.leaf
        self._clock = clock
        self._counters = {}  # type: dict[str, int]
        self.timers = []  # type: list[list[Any]]
        self.last_error = b""
        mac = self.mac = Mac(config, radio, clock, urandom, self._judge)
        self.transmit = mac.transmit
        beacons = Beacons(config.network, config.beacon_seal, config.beacon_key, config.hmac)
        self._beacon_prefix = beacons.prefix
        is_told = router is not None
        if has_air or not is_told:
            try_radio(mac, radio, clock)
        if is_told and mac.tells == SILENT:  # it has tried no link, so nobody acknowledges
            mac.tells = RAISES
        if router is None:
            if config.leaf:
                from node_firmware.leaf import LeafRouter

                router = LeafRouter(config, beacons, clock, mac)
            else:
                from node_firmware.routing import Gradient

                router = Gradient(config, beacons, clock, mac, self.count)
        self.router = router  # type: Router
        try:
            frame_bytes = min(config.frame_bytes, radio.atcmd("NP"))
        except (OSError, ValueError, TypeError, KeyError):
            frame_bytes = config.frame_bytes
        # Counting on from a random id keeps ids apart across reboots with nothing written to flash.
        seq = urandom(5)
        self._phase = seq[4]
        self.relay = Relay(
            config, scheme, router, mac.send_now, clock, self.count, frame_bytes, seq, mac
        )
        self._send = self.relay.send
        self.max_payload = self.relay.max_payload
        self._due_ms = clock.ticks_ms()
        self.on_other = None  # type: Callable[[bytes, bytes], bool] | None
        self.handler = None  # type: Callable[[bytes], object] | None

        def poll(
            receive: "Any" = radio.receive,
            prefix: bytes = self.relay.prefix,
            accept: "Any" = self.relay.accept,
            self: Node = self,
        ) -> bool:
            """Handle one received packet; False when there was none. May raise OSError.

            Its tools are locals, and so few that a call takes nothing from the heap.
            """
            frame = receive()
            if frame is None:
                return False
            packet = frame["payload"]
            if not config.leaf and packet.startswith(prefix) and not frame["broadcast"]:
                if not accept(packet) or self.mac.askers:
                    self._answer(packet, frame["sender_eui64"])
            else:
                # From here, which leaves an application's callback the most stack.
                frame = self._sort(packet, frame["sender_eui64"])
                if frame and not (self.on_other and self.on_other(packet, frame)):
                    self.count("foreign")
            return True

        self.poll = poll
        if config.report_ms and not is_told:
            from node_firmware import report

            report.start(self, config, radio, clock, urandom(5))

    def send(self, payload: "bytes | bytearray | str") -> bool:
        """Send to the RSU, now or once there is a route. False when the queue was full."""
        if type(payload) is not bytes:
            if isinstance(payload, int):
                raise TypeError("not bytes or str")
            payload = payload.encode() if isinstance(payload, str) else bytes(payload)
        return self._send(payload)

    def every(self, interval_ms: int, callback: "Callable[[], object]") -> None:
        """Call `callback()` at this interval. Nothing is relayed while it runs."""
        if not 1 <= interval_ms <= LONG_MS:
            raise ValueError("interval_ms must be from 1 to %d" % LONG_MS)
        self.mac.has_news = True
        # Nodes that are switched on together must not all send together.
        first_ms = interval_ms - (interval_ms >> 8) * self._phase
        clock = self._clock
        self.timers.append([clock.ticks_add(clock.ticks_ms(), first_ms), interval_ms, callback])

    def on_message(self, callback: "Callable[[bytes], object]") -> None:
        """Call `callback(message)` with the bytes of each `ncee send`."""
        self.handler = callback

    def counters(self) -> "dict[str, int]":
        """Packets sent, and those dropped by cause."""
        counters = {"sent": self.relay.sent}
        counters.update(self._counters)
        return counters

    def tick(self) -> int:
        """Do whatever is due; return the milliseconds until more will be."""
        clock = self._clock
        now = clock.ticks_ms()
        wait_ms = clock.ticks_diff(self._due_ms, now)
        mac = self.mac
        if wait_ms <= 0 or mac.has_news:
            mac.has_news = False
            # In this order: a failed send may call for another parent before it is tried again.
            wait_ms = min(mac.tick(), self.router.tick(), self.relay.tick())
            for timer in self.timers:  # run from here, which leaves a callback the most stack
                if clock.ticks_diff(timer[0], now) <= 0:
                    timer[0] = clock.ticks_add(now, timer[1])
                    try:
                        timer[2]()
                    except (Exception, SystemExit) as error:
                        self.app_failed(error)
                wait_ms = min(wait_ms, clock.ticks_diff(timer[0], now))
            self._due_ms = clock.ticks_add(now, wait_ms)
            if mac.has_news:
                return 0
        return wait_ms

    def app_failed(self, error: object) -> None:
        """An application's fault must not stop the relay. Want of heap goes on to `boot.run`."""
        self.count("app_error")
        text = repr(error)
        self.last_error = text.split("(")[0].encode()[:_MAX_ERROR_BYTES]
        print("app error:", text)
        if isinstance(error, MemoryError):
            raise error
        if isinstance(error, Exception) and hasattr(sys, "print_exception"):
            sys.print_exception(error)  # with the file and the line

    def _answer(self, packet: bytes, sender: "bytes | None") -> None:
        """After a data packet. A child that sends to us when we have no route must hear so."""
        if not self.leaf and sender:
            self.mac.acknowledge(packet, sender)
            if not self.router.parent:
                self.mac.reply(sender, self.mac.beacon)

    def _sort(self, packet: bytes, sender: "bytes | None") -> "bytes | None":
        """Whatever is not data. Returns the sender's address if it is not for routing either."""
        mac = self.mac
        mac.has_news = True
        sender = bytes(sender or 8)  # a radio with a 16-bit address, which none of ours has
        if packet.startswith(self._beacon_prefix):
            if not (any(sender) and self.router.heard(packet, sender)):
                self.count("bad_beacon")
        elif packet.startswith(mac.ack):
            mac.acknowledged(packet, sender)
        elif packet == mac.ask:
            if not self.leaf:
                mac.acknowledge(packet, sender)
        elif packet == mac.ask[: wire.SOURCE_AT] + bytes((wire.ASK_FOR_PARENT,)):
            if not self.leaf and self.router.parent:  # at random, as all neighbours answer
                mac.reply(sender, mac.beacon, mac.urandom(1)[0] >> 1)
        else:
            return sender
        return None

    def _judge(self, link: "Link", packet: bytes, since_ms: int, has_arrived: bool) -> None:
        mac = self.mac
        if packet is mac.ask:
            mac.is_probing = False
            self.router.tried(link, has_arrived)
        elif has_arrived:
            link.delivered()
        else:
            relay = self.relay
            relay.sent = relay.sent - 1 & 0x1FFFFFFF  # so that it means the same on every radio
            relay.failed(link)
            relay.hold(packet, since_ms)
            if mac.tells == SILENT:  # it may have restarted, and forgotten that we asked
                mac.transmit(link.address, mac.ask)

    def count(self, name: str) -> None:
        self._counters[name] = (self._counters.get(name, 0) + 1) & 0x1FFFFFFF
