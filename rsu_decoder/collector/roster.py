"""The RSUs that the collector knows, and which of them are offline. No I/O.

Times are monotonic, and stand still for an RSU while the collector itself is cut off.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from rsu_decoder.collector.messages import Arrival, RsuHeartbeat, RsuMessage, SkippedError

MAX_RSUS = 256
OVERDUE_S = 100.0  # three heartbeats, and a little more


@dataclass
class _KnownRsu:
    is_online: bool | None = None
    """By its status or its last will; None before anything has come from it."""
    has_heartbeat: bool = False
    """The oldest daemons send none."""
    has_delivered: bool = False
    has_radio: bool = True
    is_foreign: bool = False
    is_overdue: bool = False
    heard_at: float = 0.0

    @property
    def trouble(self) -> str | None:
        if self.is_online is False:
            return "is offline"
        if self.is_overdue:
            return "is offline (no heartbeat)" if self.is_online else "has never been heard"
        return None if self.has_radio else "has lost its radio"


class Roster:
    def __init__(self, expected: Iterable[str] = ()) -> None:
        self.rsus: dict[str, _KnownRsu] = {}
        self.has_deliveries = False
        """Whether any record of this network has come."""
        self.expect(expected)

    def expect(self, names: Iterable[str], now: float = 0.0) -> None:
        """The only RSUs that there are. With no names, any may come."""
        self._expected = set(names)
        if self._expected:
            self.rsus = {n: self.rsus.get(n) or _KnownRsu(heard_at=now) for n in self._expected}

    def is_ours(self, name: str) -> bool:
        return name in self._expected or (name in self.rsus and self.rsus[name].has_delivered)

    def hear(self, message: RsuMessage, now: float, *, is_retained: bool = False) -> None:
        """A retained message may be old, so it is no sign of life."""
        if not isinstance(message, Arrival | RsuHeartbeat) and message.is_online is None:
            self.rsus.pop(message.rsu, None)
            return
        rsu = self.rsus.get(message.rsu) or self._admit(message.rsu, now)
        if isinstance(message, Arrival):
            self.has_deliveries, rsu.has_delivered, rsu.is_foreign = True, True, False
            rsu.has_heartbeat = message.heard.sent is not None
            rsu.has_radio |= not rsu.has_heartbeat
            rsu.is_online = rsu.is_online is not False  # a queued record can follow the will
        elif isinstance(message, RsuHeartbeat):
            rsu.is_online = rsu.has_heartbeat = True
            rsu.has_radio, rsu.is_foreign = message.has_radio, False
        else:
            rsu.is_online = message.is_online
        if not is_retained:
            rsu.heard_at, rsu.is_overdue = now, False

    def disown(self, name: str) -> None:
        """Another network's daemon shares the topic, so its going offline raises no alert."""
        if (rsu := self.rsus.get(name)) and not rsu.has_delivered:
            rsu.is_foreign = True

    def check(self, now: float, listening_since: float) -> None:
        for rsu in self.rsus.values():
            if rsu.has_heartbeat or rsu.is_online is None:
                rsu.is_overdue |= now - max(rsu.heard_at, listening_since) > OVERDUE_S
            else:
                rsu.is_overdue = False

    def troubles(self) -> dict[str, str | None]:
        """For each RSU that there is anything to say of; None if all is well."""
        return {
            name: rsu.trouble
            for name, rsu in sorted(self.rsus.items())
            if not rsu.is_foreign and (rsu.is_online is not None or rsu.is_overdue)
        }

    def _admit(self, name: str, now: float) -> _KnownRsu:
        if len(self.rsus) >= MAX_RSUS:
            idle = [other for other, rsu in self.rsus.items() if not rsu.has_delivered]
            if not idle:
                raise SkippedError(
                    "foreign_message", f"there are {MAX_RSUS} RSUs; name yours in [mqtt] rsus"
                )
            del self.rsus[idle[-1]]
        rsu = self.rsus[name] = _KnownRsu(heard_at=now)
        return rsu
