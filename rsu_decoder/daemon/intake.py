"""Records from a live port, decoded in the caller's thread with the network as it now is.

On a `chain` network each garbage packet costs a whole search. So while most searches fail and the
backlog is late, packets on known routes go first. The others are deferred, and searched in the time
that is left.
"""

import time
from collections import deque
from typing import BinaryIO

from rsu_decoder.common.clock import Clock
from rsu_decoder.common.health import Health
from rsu_decoder.daemon.folder_watch import FolderWatch
from rsu_decoder.daemon.port_reader import PortReader
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.listener import RadioAccess
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report
from rsu_decoder.serial_api.frames import Received

IDLE_S = 0.5
BATCH = 500  # records to a commit, when there is a backlog
MAX_DEFERRED = 2000

_BATCH_S = 0.1  # so that slow decoding does not keep finished records from view
_LATE_S = 1.0
_FLOOD_SHARE = 0.25  # of recent packets, with a bad seal
_SHARE_DECAY = 0.98  # from one packet to the next


class Intake:
    """A simulation's intake neither follows the folder nor writes to it."""

    def __init__(
        self,
        network: Network,
        port: str,
        health: Health,
        *,
        algorithm: str | None = None,
        list_size: int | None = None,
        guard: RepeatGuard | None = None,
        capture: BinaryIO | None = None,
        clock: Clock | None = None,
        radio: RadioAccess | None = None,
        simulated: bool = False,
    ) -> None:
        self.network = network
        self._health, self._clock = health, clock or Clock()
        self._choice = algorithm, list_size
        self._watch = None if simulated else FolderWatch(network, health, self._use)
        self._decoder = PacketDecoder(network, algorithm, list_size, guard)
        self._deferred: deque[tuple[float, Received]] = deque(maxlen=MAX_DEFERRED)
        self._bad_share = 0.0
        self.reader = PortReader(
            network, port, health, self._clock, capture, radio=radio, simulated=simulated
        )

    @property
    def waiting(self) -> int:
        return len(self.reader.inbox) + len(self._deferred)

    def take(self) -> list[Record]:
        """The next records, in order; none if the radio is quiet for a moment."""
        reader = self.reader
        reader.has_news.clear()
        if not self.waiting:
            reader.check()
            reader.has_news.wait(IDLE_S)
        if self._watch:
            self._watch.look()
        self._clock.look()
        self._decoder.guard.stepped_s = self._clock.stepped_s
        records: list[Record] = []
        end = time.monotonic() + _BATCH_S
        while self.waiting and len(records) < BATCH and time.monotonic() < end:
            if record := self._next():
                is_bad = record.seal == "bad"
                self._bad_share += (1 - _SHARE_DECAY) * (is_bad - self._bad_share)
                records.append(record)
        if self._decoder.skipped:
            self._health.count(self._decoder.skipped)
            self._decoder.skipped.clear()
        while self._decoder.disputes:
            self._health.note("addresses", self._decoder.disputes.pop())
        return records

    def take_reports(self) -> list[Report]:
        """Those that came among the records of the last `take`."""
        return self._decoder.take_reports()

    def _next(self) -> Record | None:
        inbox, deferred = self.reader.inbox, self._deferred
        if not inbox:
            return self._decode(*deferred.popleft())
        arrival, packet = inbox.popleft()
        is_flooded = deferred or (
            self._bad_share > _FLOOD_SHARE and self._clock.steady() - arrival > _LATE_S
        )
        if is_flooded and self._decoder.needs_search(packet.payload):
            self._health.count({"search": len(deferred) == deferred.maxlen})
            deferred.append((arrival, packet))
            return None
        return self._decode(arrival, packet)

    def _decode(self, steady: float, packet: Received) -> Record | None:
        arrival = steady + self._clock.stepped_s
        try:
            return self._decoder.decode(packet.payload, packet.sender, packet.rssi_dbm, arrival)
        except Exception as error:  # a bug must cost one packet, and not stop the daemon
            self._health.count({"decoder": 1})
            self._health.note("decoder", f"please report: {error!r} on {packet.payload.hex()}")
            return None

    def _use(self, network: Network) -> None:
        self._decoder.use(network, *self._choice)
        self.network = self.reader.network = network
