"""Records from a live port, decoded in the caller's thread with the network as it now is."""

import time
from typing import BinaryIO

from rsu_decoder.common.clock import Clock
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.health import Health
from rsu_decoder.daemon.flood import FloodQueue
from rsu_decoder.daemon.folder_watch import FolderWatch
from rsu_decoder.daemon.port_reader import PortReader
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import Settings
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report
from rsu_decoder.pipeline.stream import packet_decoder
from rsu_decoder.serial_api.frames import Received

_IDLE_S = 0.5
_BATCH = 500  # records to a commit, when there is a backlog
_BATCH_S = 0.1  # so that slow decoding does not keep finished records from view


class Intake:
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
        reloads: bool = True,
    ) -> None:
        self.network = network
        self._health, self._clock = health, clock or Clock()
        self._choice = algorithm, list_size
        self._watch = FolderWatch(network.folder) if reloads else None
        self._decoder = packet_decoder(network, algorithm, list_size, guard)
        self._flood = FloodQueue()
        self.reader = PortReader(network, port, health, self._clock, capture, keeps_round=reloads)

    @property
    def waiting(self) -> int:
        return len(self.reader.inbox) + len(self._flood.waiting)

    def take(self) -> list[Record]:
        """The next records, in order; none if the radio is quiet for a moment."""
        reader = self.reader
        reader.has_news.clear()
        if not self.waiting:
            if reader.failure:
                raise reader.failure
            reader.has_news.wait(_IDLE_S)
        if self._watch and self._watch.has_changed():
            self._reload()
        self._clock.look()
        self._decoder.guard.stepped_s = self._clock.stepped_s
        records: list[Record] = []
        end = time.monotonic() + _BATCH_S
        while self.waiting and len(records) < _BATCH and time.monotonic() < end:
            if record := self._next():
                self._flood.note(is_bad=record.seal == "bad")
                records.append(record)
        self._health.count(self._decoder.skipped)
        self._decoder.skipped.clear()
        while self._decoder.disputes:
            self._health.note("addresses", self._decoder.disputes.pop())
        return records

    def take_reports(self) -> list[Report]:
        """Those that came among the records of the last `take`."""
        return self._decoder.take_reports()

    def _next(self) -> Record | None:
        inbox, flood = self.reader.inbox, self._flood
        if not inbox:
            return self._decode(*flood.waiting.popleft())
        arrival, packet = inbox.popleft()
        is_flooded = flood.is_flooded(self._clock.steady() - arrival)
        if is_flooded and self._decoder.needs_search(packet.payload):
            self._health.count({"search": flood.defer(arrival, packet)})
            return None
        return self._decode(arrival, packet)

    def _decode(self, steady: float, packet: Received) -> Record | None:
        arrival = steady + self._clock.stepped_s
        try:
            return self._decoder.decode(packet.payload, packet.sender, packet.rssi_dbm, arrival)
        except Exception as error:  # a fault of ours must cost one packet, not the months to come
            self._health.count({"decoder": 1})
            self._health.note("decoder", f"please report: {error!r} on {packet.payload.hex()}")
            return None

    def _reload(self) -> None:
        folder = self.network.folder
        try:
            network = Network.open(folder)
            _check_understands(network, self.network)
            self._decoder = packet_decoder(network, *self._choice, self._decoder.guard)
        except Exception as error:  # whatever a half-written file may cause
            self._health.report("network", f"{error}. Going on with the network as it was")
            return
        news = f"reloaded {folder}"
        if _fixed_at_start(network.settings) != _fixed_at_start(self.network.settings):
            news += "; a new port, baud, name, web, duplicate_window_s or [mqtt] needs a restart"
        self.network = self.reader.network = network
        self._health.note("network", news)


def _check_understands(new: Network, old: Network) -> None:
    """A packet that is skipped is not stored, so undoing the edit would not bring it back."""
    now, before = new.settings, old.settings
    changes = [name for name in ("nodes", "max_hops") if getattr(now, name) < getattr(before, name)]
    changes += ["scheme"] * (now.scheme.name != before.scheme.name)
    changes += ["seal"] * (now.seal != before.seal)
    if changes or new.tag != old.tag:
        what = " and ".join(changes) or "the field's size or the secrets"
        raise InputError(
            f"the change of {what} in {new.folder} would shut out the flashed radios; "
            "undo it, or flash them again and restart the daemon"
        )


def _fixed_at_start(settings: Settings) -> tuple[object, ...]:
    rsu = settings.rsu
    return rsu.port, settings.radio.baud, rsu.name, rsu.web, rsu.duplicate_window_s, settings.mqtt
