"""One simulated node: the Board under its firmware, woken by packets and by its own timers."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from node_firmware import wire
from rsu_decoder.network.node_config import NodeConfig
from testbed import air
from testbed.interpreters.child import TICKS_MASK, Received
from testbed.sim.engines import ChildEngine, Engine, LocalEngine
from testbed.sim.medium import Frame, Medium, Trail, is_beacon

_EIO = 7005
_SUPPLY_MV = 3300
_MAX_TRAILS = 256  # far more packets than a node keeps waiting

Tamper = Callable[["Station", bytes, bytes, Frame], bytes | None]
"""Given the destination, the honest packet and the frame it came from: what to send instead.

None is to send it as it is, and no bytes is to drop it.
"""


class Station:
    def __init__(
        self,
        medium: Medium,
        config: NodeConfig,
        micropython: str | None,
        *,
        told: bool = False,
        metered: bool = False,
        hide_failures: bool = False,
        engine: "Callable[[NodeConfig, Station, bool], Engine]" = LocalEngine,
    ) -> None:
        """With `hide_failures`, a send that was not acknowledged returns like one that was."""
        self.medium = medium
        self.node = config.node
        self.tamper: Tamper | None = None
        self.receive_delay_us = 0
        self.overflows = 0
        self._frame_bytes = config.frame_bytes
        self._report_mark = config.report_mark if config.report_ms else None
        self._report_at = wire.payload_at(config.seal)
        self._hide_failures = hide_failures
        self._clock_us = medium.now_us  # runs ahead of the medium's while a send blocks
        # Ticks wrap within every node's first minute, so that no run escapes it.
        self._offset_us = (TICKS_MASK - medium.rng.randrange(60_000)) * 1000 - medium.now_us
        self._wake_us: int | None = None
        self._alarms: set[int] = set()  # the times for which the medium has an event of ours
        self._queue: deque[Frame] = deque()
        self._current: Frame | None = None
        self._earlier: dict[bytes, Frame] = {}
        self._is_up = False
        self._engine: Engine = (
            ChildEngine(config, self, told, micropython, metered)
            if micropython
            else engine(config, self, told)
        )
        self._is_up = True
        medium.listeners[self.node] = self._hear
        self._wake_at(medium.now_us)

    @property
    def is_busy(self) -> bool:
        """Whether a packet is in its hands, or its next timer is soon: a packet waits for that."""
        return self._wake_us is not None and self._wake_us - self.medium.now_us < 1_000_000

    def route(self, neighbour: int) -> None:
        self._engine.call("route", neighbour, self.medium.addresses[neighbour])

    def send(self, payload: bytes) -> None:
        self._run("send", payload)

    def close(self) -> None:
        del self.medium.listeners[self.node]
        self._wake_us = None
        self._engine.close()

    def counters(self) -> dict[str, int]:
        return {**self._engine.call("counters"), "receive_overflow": self.overflows}

    def _hear(self, frame: Frame) -> None:
        if len(self._queue) == air.RECEIVE_QUEUE:
            self.overflows += 1  # the MAC has acknowledged it all the same
            return
        self._queue.append(frame)
        if self._clock_us <= self.medium.now_us:
            self._run("wake")
        else:
            self._wake_at(self._clock_us)

    def _wake_at(self, time_us: int) -> None:
        if self._wake_us is None or time_us < self._wake_us:
            self._wake_us = time_us
            if time_us not in self._alarms:
                self._alarms.add(time_us)
                self.medium.at(time_us, partial(self._wake, time_us))

    def _wake(self, time_us: int) -> None:
        self._alarms.remove(time_us)
        if time_us == self._wake_us:
            self._run("wake")

    def _run(self, method: str, *args: Any) -> None:
        self._clock_us = max(self._clock_us, self.medium.now_us)
        wait_ms = self._engine.call(method, *args)
        self._current = self._wake_us = None
        if self._queue or wait_ms <= 0:
            self._wake_at(self._clock_us)
        else:  # at the start of the node's own millisecond, so that one timer needs one alarm
            self._wake_at(self._clock_us + 1000 * wait_ms - self.now_us() % 1000)

    def _origin(self, packet: bytes) -> Frame | None:
        """The frame that this outgoing packet was made from, if it is being relayed."""
        if len(packet) < wire.HEADER_BYTES or is_beacon(packet):
            return None
        header = packet[: wire.HOPS_AT] + bytes((packet[wire.HOPS_AT] - 1 & 255,))
        if self._current and self._current.payload.startswith(header):
            return self._current
        return self._earlier.get(header)

    def _is_report(self, packet: bytes) -> bool:
        return bool(self._report_mark and packet.startswith(self._report_mark, self._report_at))

    # The Board.

    def now_us(self) -> int:
        return self._clock_us + self._offset_us

    def spend(self, cpu_us: int) -> None:
        if self._is_up:  # booting takes no virtual time
            self._clock_us += cpu_us

    def sleep(self, duration_us: int) -> None:
        self._clock_us += duration_us

    def receive(self) -> Received | None:
        if not self._queue:
            return None
        frame = self._current = self._queue.popleft()
        self._clock_us += self.receive_delay_us
        if not (frame.broadcast or is_beacon(frame.payload)):
            self._earlier.setdefault(frame.payload[: wire.HEADER_BYTES], frame)
            if len(self._earlier) > _MAX_TRAILS:
                del self._earlier[next(iter(self._earlier))]
        return Received(frame.sender, frame.payload, frame.broadcast)

    def transmit(self, dest: bytes, payload: bytes, tx_options: int) -> None:
        if len(payload) > self._frame_bytes:
            raise ValueError("payload too long")
        origin = self._origin(payload)
        trail = origin.trail if origin else Trail((self.node,), False, self._is_report(payload))
        forged = self.tamper(self, dest, payload, origin) if origin and self.tamper else None
        if forged == b"":
            return
        if forged:
            payload, trail = forged, trail._replace(tampered=True)
        outcome = self.medium.send(self.node, dest, payload, self._clock_us, trail)
        self._clock_us += outcome.duration_us
        if not (outcome.acknowledged or self._hide_failures):
            raise OSError(_EIO, "not acknowledged")

    def atcmd(self, command: str, value: Any) -> Any:
        if command == "%V":
            return _SUPPLY_MV
        if command != "NP":
            raise ValueError(f"AT{command} is not simulated")
        return self._frame_bytes

    def urandom(self, size: int) -> bytes:
        return self.medium.rng.randbytes(size)

    def uart_read(self) -> bytes:
        return b""

    def uart_write(self, data: bytes) -> None:
        """Nothing is wired to the UART."""

    def set_interrupt_key(self, key: int) -> None:
        """Nothing is wired to the UART."""

    def start_watchdog(self, timeout_ms: int, hard: bool) -> None:
        raise ValueError("the watchdog is not simulated in virtual time")

    def feed_watchdog(self) -> None:
        raise ValueError("the watchdog is not simulated in virtual time")
