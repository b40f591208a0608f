"""The RSUs that the collector knows, and which of them are offline. No I/O.

Times are monotonic, and stand still for an RSU while the collector itself is cut off.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from rsu_decoder.collector.messages import Delivery, Event, Heartbeat, SkippedError

MAX_RSUS = 256
OVERDUE_S = 100.0  # three heartbeats, and a little more


@dataclass
class Rsu:
    is_online: bool | None = None
    """By its own word or its will; None before anything has come from it."""
    has_heartbeat: bool = False
    """Release 1's daemons send none."""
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
        self.rsus = {name: Rsu() for name in expected}

    def hear(self, event: Event, now: float, *, is_retained: bool = False) -> None:
        """A retained message is old news, and no sign of life."""
        if not isinstance(event, Delivery | Heartbeat) and event.is_online is None:
            self.rsus.pop(event.rsu, None)
            return
        rsu = self.rsus.get(event.rsu) or self._admit(event.rsu, now)
        if isinstance(event, Delivery):
            rsu.has_delivered, rsu.is_foreign = True, False
            rsu.has_heartbeat = event.heard.sent is not None
            rsu.has_radio |= not rsu.has_heartbeat
            rsu.is_online = rsu.is_online is not False  # a queued record can follow the will
        elif isinstance(event, Heartbeat):
            rsu.is_online = rsu.has_heartbeat = True
            rsu.has_radio, rsu.is_foreign = event.has_radio, False
        else:
            rsu.is_online = event.is_online
        if not is_retained:
            rsu.heard_at, rsu.is_overdue = now, False

    def disown(self, name: str) -> None:
        """Another network's daemon shares the topic, and its comings and goings are no alert."""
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

    def _admit(self, name: str, now: float) -> Rsu:
        if len(self.rsus) >= MAX_RSUS:
            idle = [other for other, rsu in self.rsus.items() if not rsu.has_delivered]
            if not idle:
                raise SkippedError(
                    "foreign_message", f"there are {MAX_RSUS} RSUs; name yours in [mqtt] rsus"
                )
            del self.rsus[idle[-1]]
        rsu = self.rsus[name] = Rsu(heard_at=now)
        return rsu
