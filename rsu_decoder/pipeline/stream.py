"""Serial bytes in, records out. No I/O."""

from collections import Counter

from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report
from rsu_decoder.serial_api.frames import Event, EventStream, Received


class StreamDecoder:
    """Tells AP=1 from AP=2 by itself. However the bytes are chunked, the records are the same."""

    def __init__(
        self,
        network: Network,
        algorithm: str | None = None,
        list_size: int | None = None,
        guard: RepeatGuard | None = None,
    ) -> None:
        self._events = EventStream()
        self._packets = PacketDecoder(network, algorithm, list_size, guard)

    @property
    def skipped(self) -> Counter[str]:
        """What gave no record: PacketDecoder's reasons, "noise_bytes" and "unreadable"."""
        events = self._events
        link = Counter(noise_bytes=events.framer.discarded, unreadable=events.unreadable)
        return self._packets.skipped + link

    def feed(self, data: bytes, time: float | None = None) -> list[Record]:
        return self._decode(self._events.feed(data), time)

    def flush(self, time: float | None = None) -> list[Record]:
        """The stream has ended."""
        return self._decode(self._events.flush(), time)

    def take_reports(self) -> list[Report]:
        return self._packets.take_reports()

    def _decode(self, events: list[Event], time: float | None) -> list[Record]:
        records = (
            self._packets.decode(event.payload, event.sender, event.rssi_dbm, time)
            for event in events
            if isinstance(event, Received)
        )
        return [record for record in records if record]
