"""The air between real-time radios: who hears whom, and after how long."""

import hashlib
import random
import threading
import time
from collections.abc import Mapping
from typing import Protocol

from testbed import air
from testbed.interpreters.child import Received
from testbed.virtual_xbee.parameters import Model, Parameters

Links = Mapping[tuple[int, int], float]
"""The chance that a frame from the first radio reaches the second; 0 where there is no entry."""

_NO_SHORT_ADDRESS = 0xFFFE


class Station(Protocol):
    number: int
    address: bytes
    model: Model
    parameters: Parameters

    def hear(self, packet: Received, rssi_dbm: int) -> None: ...


class Ether:
    def __init__(self, links: Links | None = None, seed: int = 0) -> None:
        """Without `links`, every radio hears every other."""
        self.stations: list[Station] = []
        self._links = links
        self._random = random.Random(seed)
        self._lock = threading.Lock()

    def send(self, sender: Station, destination: bytes, payload: bytes) -> bool:
        """Takes the time on air. False when a unicast was not acknowledged."""
        start = time.perf_counter()
        if destination == air.BROADCAST:
            self._broadcast(sender, payload, start)
            return True
        receiver = next(
            (s for s in self.stations if _answers_to(s, destination) and self._chance(sender, s)),
            None,
        )
        forward = self._chance(sender, receiver) if receiver else 0
        back = self._chance(receiver, sender) if receiver else 0
        with self._lock:
            outcome = air.unicast(len(payload), forward, back, self._random)
        if receiver and outcome.arrival_us is not None:
            sleep_until(start + outcome.arrival_us / 1e6)
            self._deliver(sender, receiver, payload, broadcast=False)
        sleep_until(start + outcome.duration_us / 1e6)
        return outcome.acknowledged

    def peer(self, sender: Station, destination: bytes) -> Station | None:
        """The radio at this address, if it is in range and understands `sender`."""
        for station in self.stations:
            is_heard = _answers_to(station, destination) and self._chance(sender, station)
            if is_heard and not (sender.parameters["EE"] and _key(sender) != _key(station)):
                return station
        return None

    def _broadcast(self, sender: Station, payload: bytes, start: float) -> None:
        with self._lock:
            duration_us = air.broadcast_us(len(payload), self._random)
            reached = [s for s in self.stations if self._random.random() < self._chance(sender, s)]
        sleep_until(start + duration_us / 1e6)
        for receiver in reached:
            self._deliver(sender, receiver, payload, broadcast=True)

    def _chance(self, sender: Station, receiver: Station) -> float:
        link = 1.0 if self._links is None else self._links.get((sender.number, receiver.number), 0)
        if not link or sender is receiver or receiver.parameters["SM"]:
            return 0
        return link if _tuning(sender) == _tuning(receiver) else 0

    def _deliver(self, sender: Station, receiver: Station, payload: bytes, broadcast: bool) -> None:
        if sender.parameters["EE"] and _key(sender) != _key(receiver):
            # 802.15.4's encryption has no integrity check, so the wrong key gives garbage.
            payload = hashlib.shake_128(_key(receiver) + payload).digest(len(payload))
        rssi_dbm = round(-90 + 50 * self._chance(sender, receiver))
        source = _short_address(sender) or sender.address
        receiver.hear(Received(source, payload, broadcast), rssi_dbm)


def sleep_until(moment: float) -> None:
    time.sleep(max(0, moment - time.perf_counter()))


def _tuning(station: Station) -> tuple[object, ...]:
    """What two radios must share to hear each other."""
    parameters, family = station.parameters, station.model.family
    checked_key = _key(station) if family != "802.15.4" and parameters["EE"] else None
    return family, checked_key, *(parameters[name] for name in ("ID", "CH", "MM", "EE"))


def _key(station: Station) -> bytes:
    key = station.parameters.applied["KY"]
    assert isinstance(key, bytes)
    return key


def _short_address(station: Station) -> bytes | None:
    short = station.parameters["MY"]
    has_one = station.model.family == "802.15.4" and short < _NO_SHORT_ADDRESS
    return short.to_bytes(8, "big") if has_one else None


def _answers_to(station: Station, destination: bytes) -> bool:
    return destination in (station.address, _short_address(station))
