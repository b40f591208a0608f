"""The host's half of node_firmware/probe.py: builds probes, and times their round trips.

Times are on the host's clock alone. A USB adapter hands bytes over on a timer. Probes sent back
to back would lock to it, so each waits for a random part of its period first. The timer
then adds noise, which averages out, and no bias.
"""

import cmath
import logging
import random
import struct
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, Protocol

from node_firmware import probe, wire
from rsu_decoder.common.errors import RadioError
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import RadioSettings
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.serial_api import frames
from rsu_decoder.serial_api.framer import ApiMode, Framer
from testbed.benches.delay.contenders import Contender

SERIAL_BITS_PER_BYTE = 10
_API_MODE: ApiMode = 2  # as `ncee flash --rsu` leaves a radio
_PATIENCE_S = 2.0  # a node loads a scheme from flash on its first probe
_TIMERS_S = (0.016, 0.008, 0.004, 0.002)  # FTDI's default, and its usual other settings
_ARRIVALS = 40  # looked at for a timer's beat

_log = logging.getLogger(__name__)


class Returned(NamedTuple):
    path: NodePath
    times_us: list[int]
    packet: bytes


class Probes:
    def __init__(self, network: Network) -> None:
        config = network.shared_config
        self._prefix = wire.prefix(wire.KIND_PROBE, config.seal, config.network)
        self._slots = config.max_hops
        self._times_at = probe.ROUTE_AT + self._slots
        self.envelope_bytes = self._times_at + probe.TIME_BYTES * self._slots
        self._serial = 0

    def introduction(self, node: int, address: bytes) -> bytes:
        return self._head(probe.INTRODUCE) + bytes((node,)) + address

    def along(self, path: NodePath, contender: Contender, operation: int) -> bytes:
        unused = self._slots - len(path[:-1])
        route = bytes((unused, *[0] * unused, *path[:-1]))
        body = struct.pack(probe.SETTING, *contender.setting) + route
        return (self._head(operation) + body).ljust(self.envelope_bytes, b"\0")

    def answers(self, sent: bytes, heard: bytes) -> bool:
        return heard.startswith(sent[: probe.BODY_AT]) and len(heard) >= len(sent)

    def read(self, heard: bytes) -> Returned:
        senders = heard[probe.ROUTE_AT : self._times_at].lstrip(b"\0")
        times = [
            int.from_bytes(heard[at : at + probe.TIME_BYTES], "big")
            for at in range(self._times_at, self.envelope_bytes, probe.TIME_BYTES)
        ]
        return Returned((*senders, wire.RSU), times[-len(senders) :], heard[self.envelope_bytes :])

    def _head(self, operation: int) -> bytes:
        self._serial = (self._serial + 1) & 0xFFFF
        return self._prefix + struct.pack(">BH", operation, self._serial)


class Port(Protocol):
    """The part of pyserial's port that is used. A read gives up after a short while."""

    @property
    def in_waiting(self) -> int: ...

    def read(self, size: int, /) -> bytes: ...

    def write(self, data: bytes, /) -> int | None: ...


class Echo(NamedTuple):
    packet: bytes
    round_trip_us: float


class RoundTripTimer:
    def __init__(
        self,
        port: Port,
        radio: RadioSettings,
        clock_s: Callable[[], float],
        sleep: Callable[[float], None],
    ) -> None:
        self._port = port
        self._radio = radio
        self._clock_s, self._sleep = clock_s, sleep
        self._random = random.Random(0)
        self._arrivals_s: list[float] = []
        self._framer = Framer(_API_MODE)

    def exchange(
        self, address: bytes, packet: bytes, is_answer: Callable[[bytes], bool]
    ) -> Echo | None:
        """None when no answer comes. The packets' time on the serial line is taken off."""
        frame = frames.transmit_frame(address, packet, _API_MODE, options=self._radio.tx_options)
        self._sleep(self._random.uniform(0, _TIMERS_S[0]))
        try:
            start_s = self._clock_s()
            self._port.write(frame)
            while self._clock_s() - start_s < _PATIENCE_S:
                data = self._port.read(self._port.in_waiting or 1)
                elapsed_s = self._clock_s() - start_s
                for event in map(frames.parse, self._framer.feed(data)):
                    if isinstance(event, frames.Received) and is_answer(event.payload):
                        self._note_arrival(start_s + elapsed_s)
                        bits = SERIAL_BITS_PER_BYTE * (len(packet) + len(event.payload))
                        return Echo(event.payload, 1e6 * (elapsed_s - bits / self._radio.baud))
        except OSError as error:
            raise RadioError(f"lost the RSU's port ({error}); plug the radio in again") from error
        return None

    def _note_arrival(self, time_s: float) -> None:
        if len(self._arrivals_s) == _ARRIVALS:
            return
        self._arrivals_s.append(time_s)
        if len(self._arrivals_s) == _ARRIVALS and (period_s := _beat_s(self._arrivals_s)):
            _log.warning(
                "round trips are quantised to %g ms by the USB adapter, which widens hop_us's "
                "interval; set its latency timer to 1 ms, or run more --rounds",
                1000 * period_s,
            )


def _beat_s(times_s: list[float]) -> float | None:
    """The longest timer whose period divides most of the gaps."""
    gaps_s = [later - earlier for earlier, later in pairwise(times_s)]
    for period_s in _TIMERS_S:
        agreement = sum(cmath.exp(2j * cmath.pi * gap_s / period_s).real for gap_s in gaps_s)
        if agreement > len(gaps_s) / 2:
            return period_s
    return None
