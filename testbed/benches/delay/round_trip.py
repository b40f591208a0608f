"""Round trips through the RSU's radio, timed on the host's clock alone."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from rsu_decoder.common.errors import RadioError
from rsu_decoder.network.settings import RadioSettings
from rsu_decoder.serial_api import frames
from rsu_decoder.serial_api.framer import ApiMode, Framer

SERIAL_BITS_PER_BYTE = 10
_API_MODE: ApiMode = 2  # as `ncee flash --rsu` leaves a radio
_PATIENCE_S = 2.0  # a node loads a scheme from flash on its first probe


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
    def __init__(self, port: Port, radio: RadioSettings, clock_s: Callable[[], float]) -> None:
        self._port = port
        self._radio = radio
        self._clock_s = clock_s
        self._framer = Framer(_API_MODE)

    def exchange(
        self, address: bytes, packet: bytes, is_answer: Callable[[bytes], bool]
    ) -> Echo | None:
        """None when no answer comes. The packets' time on the serial line is taken off."""
        frame = frames.transmit_frame(address, packet, _API_MODE, options=self._radio.tx_options)
        try:
            start_s = self._clock_s()
            self._port.write(frame)
            while self._clock_s() - start_s < _PATIENCE_S:
                data = self._port.read(self._port.in_waiting or 1)
                elapsed_s = self._clock_s() - start_s
                for event in map(frames.parse, self._framer.feed(data)):
                    if isinstance(event, frames.Received) and is_answer(event.payload):
                        bits = SERIAL_BITS_PER_BYTE * (len(packet) + len(event.payload))
                        return Echo(event.payload, 1e6 * (elapsed_s - bits / self._radio.baud))
        except OSError as error:
            raise RadioError(f"lost the RSU's port ({error}); plug the radio in again") from error
        return None
