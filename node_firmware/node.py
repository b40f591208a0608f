"""One node: sorts what the radio receives, runs timers, and is what an application talks to."""

from node_firmware.beacon import Beacons
from node_firmware.compat import const
from node_firmware.relay import Relay
from node_firmware.routing import BROADCAST, Gradient

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_firmware.interfaces import Clock, Config, Radio, Router, Scheme, Transmit

_RETRY_MS = const(250)
_MAX_INTERVAL_MS = const(86400000)  # ticks wrap after twelve days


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


class Node:
    """An application may use `id`, `max_payload`, `send`, `every` and `counters`."""

    def __init__(
        self,
        config: "Config",
        scheme: "Scheme",
        radio: "Radio",
        clock: "Clock",
        urandom: "Callable[[int], bytes]",
        router: "Router | None" = None,
    ) -> None:
        self.id = config.node
        self._clock = clock
        self._counters = {}  # type: dict[str, int]
        self.timers = []  # type: list[list[Any]]
        self.transmit = _transmitter(radio, config.tx_options)
        self._beacons = Beacons(config.network, config.beacon_seal, config.beacon_key, config.hmac)
        self.router = router or Gradient(config, self._beacons, clock, self._send_beacon, urandom)
        try:
            frame_bytes = min(config.frame_bytes, radio.atcmd("NP"))
        except (OSError, ValueError, TypeError):
            frame_bytes = config.frame_bytes
        # Counting on from a random id keeps ids apart across reboots with nothing written to flash.
        seq = urandom(5)
        self._phase = seq[4]
        self.relay = Relay(
            config, scheme, self.router, self.transmit, clock, self.count, frame_bytes, seq
        )
        self._send = self.relay.send
        self.max_payload = self.relay.max_payload
        self._due_ms = self._retry_ms = clock.ticks_ms()
        self.on_other = None  # type: Callable[[bytes, bytes], bool] | None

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
            if packet.startswith(prefix) and not frame["broadcast"]:
                accept(packet)
            else:
                self._sort(packet, frame["sender_eui64"])
            return True

        self.poll = poll
        if config.report_ms and not router:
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
        if not 1 <= interval_ms <= _MAX_INTERVAL_MS:
            raise ValueError("interval_ms must be from 1 to %d" % _MAX_INTERVAL_MS)
        self._due_ms = self._clock.ticks_ms()
        # Nodes that are switched on together must not all send together.
        first_ms = interval_ms - (interval_ms >> 8) * self._phase
        self.timers.append([self._clock.ticks_add(self._due_ms, first_ms), interval_ms, callback])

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
        if wait_ms <= 0 or self.relay.waiting:  # failed sends may call for another parent
            wait_ms = self.router.tick()
            for timer in self.timers:  # run from here, which leaves a callback the most stack
                if clock.ticks_diff(timer[0], now) <= 0:
                    timer[0] = clock.ticks_add(now, timer[1])
                    try:
                        timer[2]()
                    except (Exception, SystemExit) as error:
                        self.app_failed(error)
                wait_ms = min(wait_ms, clock.ticks_diff(timer[0], now))
            self._due_ms = clock.ticks_add(now, wait_ms)
        if self.relay.waiting:
            pause_ms = clock.ticks_diff(self._retry_ms, now)
            if not 0 < pause_ms <= _RETRY_MS:
                pause_ms = 0 if self.relay.retry() else _RETRY_MS
                self._retry_ms = clock.ticks_add(now, pause_ms)
            wait_ms = min(wait_ms, pause_ms)
        return wait_ms

    def app_failed(self, error: object) -> None:
        """An application's fault must not stop the relay. Want of heap goes on to `boot.run`."""
        self.count("app_error")
        print("app error:", repr(error))
        if isinstance(error, MemoryError):
            raise error

    def _sort(self, packet: bytes, sender: bytes) -> None:
        """Whatever is not data."""
        if packet.startswith(self._beacons.prefix):
            if not (sender and self.router.heard(packet, bytes(sender))):
                self.count("bad_beacon")
            self._due_ms = self._clock.ticks_ms()
        elif not (self.on_other and self.on_other(packet, sender)):
            self.count("foreign")

    def _send_beacon(self, packet: bytes, address: bytes) -> bool:
        try:
            self.transmit(address, packet)
        except OSError:
            if address is BROADCAST:
                self.count("radio_error")
            return False
        return True

    def count(self, name: str) -> None:
        self._counters[name] = (self._counters.get(name, 0) + 1) & 0x1FFFFFFF
