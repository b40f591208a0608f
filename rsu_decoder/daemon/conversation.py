"""All that the daemon says to its radio, and what it makes of the answers. No I/O.

Nothing waits for an answer: a late one counts whenever it comes, and a radio that gives none is
still listened to. Beacons ask for no transmit status, so none can be missed.
"""

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import FAMILIES, MEANINGS, wanted_settings
from rsu_decoder.pipeline.beacons import RootBeacons
from rsu_decoder.serial_api.framer import ApiMode
from rsu_decoder.serial_api.frames import (
    BROADCAST,
    AtReply,
    Event,
    ModemStatus,
    at_frame,
    transmit_frame,
)

_TRIES = 3
_REPLY_S = 2.0
_CHECK_S = 60.0  # between checks, which also show that a quiet radio is alive
_FIRST_BEACON_S = 0.5  # unless the radio tells its mode sooner
_CTRL_C = b"\3"  # stops a node's firmware, if the port turns out to be a node's
_MODES: dict[bytes, ApiMode] = {b"\1": 1, b"\2": 2}
_ANY_VALUE = {"AP", "AO", "BD", "PS"}  # if the radio answers at all, these do no harm


class Conversation:
    """For one connection. `now` is monotonic."""

    def __init__(self, network: Network, now: float) -> None:
        self.api_mode: ApiMode | None = None
        """As the radio itself tells it."""
        self.faults: list[str] | None = None
        """What the last check found; None until one has ended."""
        self.has_spoken = self.has_answered = False
        self.has_died = False
        """It used to answer, but from one check to the end of the next it sent nothing at all."""
        self._unanswered: list[str] = []
        self._values: dict[str, int] = {}
        self._tries = 0  # of the check under way; 0 between checks
        self._has_spoken_lately = False
        self._ask_at, self._beacon_at = now, now + _FIRST_BEACON_S
        self.use(network, now)

    def use(self, network: Network, now: float) -> None:
        self.network = network
        self._beacons = RootBeacons(network)
        wanted = wanted_settings(network, wire.RSU).items()
        self._wanted = {k: v for k, v in wanted if isinstance(v, int) and k not in _ANY_VALUE}
        self._tries, self._ask_at = 0, now

    def hear(self, event: Event, now: float) -> None:
        self.has_spoken = self._has_spoken_lately = True
        if isinstance(event, ModemStatus) and event.is_reset:
            self.api_mode = None  # it has gone back to its saved settings
            self._tries, self._ask_at = 0, now
        elif isinstance(event, AtReply) and event.command in self._unanswered:
            self.has_answered = True
            self._unanswered.remove(event.command)
            if event.status == 0 and event.value:
                self._values[event.command] = int.from_bytes(event.value, "big")
            if event.command == "AP":
                self.api_mode = _MODES.get(event.value)
                if self.faults is None:
                    self._beacon_at = now
            if self._tries and not self._unanswered:
                self._end_check(now)
            elif not self._tries:  # a late answer
                self.faults = self._compare()

    def due(self, now: float, wall_time: float, seen_mode: ApiMode | None) -> bytes:
        """The frames to send now."""
        frames = self._ask(now) if now >= self._ask_at else b""
        if now >= self._beacon_at:
            self._beacon_at = now + self._beacons.interval_s
            beacon, mode = self._beacons.next(wall_time), self.api_mode or seen_mode or 2
            options = self.network.settings.radio.tx_options
            frame = transmit_frame(BROADCAST, beacon, mode, options=options)
            if self.has_spoken or _CTRL_C not in frame:
                frames += frame
        return frames

    def _ask(self, now: float) -> bytes:
        if self._tries == _TRIES:
            self._end_check(now)
            return b""
        if not self._tries:
            self._unanswered = ["AP", "VR", *self._wanted]
        self._tries, self._ask_at = self._tries + 1, now + _REPLY_S
        return b"".join(map(_query, self._unanswered))

    def _end_check(self, now: float) -> None:
        self.has_died = self.has_answered and not self._has_spoken_lately
        self.faults = self._compare()
        self._tries, self._ask_at, self._has_spoken_lately = 0, now + _CHECK_S, False

    def _compare(self) -> list[str]:
        family = FAMILIES.get(self._values.get("VR", 0) >> 12)
        wanted_family = self.network.settings.radio.firmware
        if family not in (None, wanted_family):
            return [f"its firmware is {family}, not {wanted_family}"]
        return [
            f"{name} ({MEANINGS[name]}) is 0x{self._values[name]:X}, not 0x{wanted:X}"
            for name, wanted in self._wanted.items()
            if self._values.get(name, wanted) != wanted
        ]


def _query(command: str) -> bytes:
    """With a frame id for which it needs no escape, so that it is good at AP=1 and at AP=2."""
    frames = (
        (at_frame(command, 1, frame_id=n), at_frame(command, 2, frame_id=n)) for n in (1, 2, 4)
    )
    return next(plain for plain, escaped in frames if plain == escaped)
