"""All that the daemon says to its radio, and what it makes of the answers. No I/O.

Nothing waits for an answer: a late one counts whenever it comes, and a radio that gives none is
still listened to. Beacons ask for no transmit status, so none can be missed.

It also does for the RSU what a relay does for its neighbours: it acknowledges the packets of nodes
that have asked for that, and answers a leaf that looks for a parent.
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
    Received,
    at_frame,
    transmit_frame,
)

_TRIES = 3
REPLY_S = 2.0
CHECK_S = 60.0  # between checks; half as long a silence brings one forward, to see that it lives
_FIRST_BEACON_S = 0.5  # unless the radio tells its mode sooner
_LAST_BEACONS = 25  # since a neighbour that misses them all goes on sending
LAST_BEACON_S = 0.04
_MAX_ASKERS = 1024  # four times as many as there can be nodes
_CTRL_C = b"\3"  # stops the oldest firmware, if the port turns out to be a node's
_MODES: dict[bytes, ApiMode] = {b"\1": 1, b"\2": 2}
# If the radio answers at all, the first four do no harm. Older flashers left the last two alone.
_ANY_VALUE = {"AP", "AO", "BD", "PS", "RN", "CA"}


class Conversation:
    """For one connection. `now` is monotonic. `must_speak` makes a mute one count as dead."""

    def __init__(
        self,
        network: Network,
        now: float,
        beacons: RootBeacons | None = None,
        *,
        must_speak: bool = False,
    ) -> None:
        self._beacons, self._must_speak = beacons or RootBeacons(network), must_speak
        self.api_mode: ApiMode | None = None
        """As the radio itself tells it."""
        self.faults: list[str] | None = None
        """What the last check found; None until one has ended."""
        self.has_spoken = self.has_answered = False
        self.has_died = False
        """It should answer, but has sent nothing at all for a while and through a whole check."""
        self._unanswered: list[str] = []
        self._values: dict[str, int] = {}
        self._tries = 0  # of the check under way; 0 between checks
        self._heard_at = self._checked_at = now
        self._ask_at, self._beacon_at = now, now + _FIRST_BEACON_S
        self._seen_mode: ApiMode | None = None
        self._askers: dict[bytes, None] = {}
        self._leaves_at: float | None = None
        self._tuned: dict[str, bytes] = {}  # what this connection has set
        self.use(network, now)

    @property
    def next_due(self) -> float:
        """Call `due` by then."""
        quiet_at = self._heard_at + CHECK_S / 2
        may_be_quiet = not self._tries and quiet_at >= self._checked_at - REPLY_S
        return min(self._ask_at, self._beacon_at, quiet_at if may_be_quiet else self._ask_at)

    def use(self, network: Network, now: float) -> None:
        self.network = network
        self._beacons.use(network)
        config = network.shared_config
        self._data_prefix = wire.prefix(config.kind, config.seal, config.network)
        self._ask_for_acks, self._ack, self._ask_for_parent = (
            wire.escape(config.network, subtype)
            for subtype in (wire.ASK_FOR_ACKS, wire.ACK, wire.ASK_FOR_PARENT)
        )
        wanted = wanted_settings(network, wire.RSU).items()
        self._wanted = {k: v for k, v in wanted if isinstance(v, int) and k not in _ANY_VALUE}
        self._wanted["CH"] = network.tuning.channel
        # These are never saved in the radio, so no power cut can leave it at odds with the folder.
        self._tuning: dict[str, bytes] = {}
        if network.secrets.rekeying:
            self._tuning["CH"] = bytes([network.tuning.channel])
            if network.settings.radio.encrypt:
                self._tuning["KY"] = network.secrets.link_key
        self._tries, self._ask_at = 0, now

    def hear(self, event: Event, now: float) -> bytes:
        """Returns the frames to send at once."""
        self.has_spoken, self._heard_at = True, now
        if isinstance(event, Received):
            self._beacons.hear(event.payload)
            reply = event.sender and self._reply(event.payload, event.sender)
            return self.frame(event.sender, reply) if event.sender and reply else b""
        if isinstance(event, ModemStatus) and event.is_reset:
            self.api_mode = None  # it has gone back to its saved settings
            self._tuned = {}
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
                if self._must_tune:  # and then check again, as the answers to come are stale
                    self._tries, self._ask_at = 0, now
            if self._tries and not self._unanswered:
                self._end_check(now)
            elif not self._tries:  # a late answer
                self.faults = self._compare()
        return b""

    def due(self, now: float, wall_time: float, seen_mode: ApiMode | None) -> bytes:
        """The frames to send now."""
        self._seen_mode = seen_mode
        quiet_at = self._heard_at + CHECK_S / 2
        is_quiet = not self._tries and now >= quiet_at >= self._checked_at - REPLY_S
        frames = self._tune(now) if self._must_tune else b""
        frames += self._ask(now) if now >= self._ask_at or is_quiet else b""
        if now >= self._beacon_at:
            is_last = self._leaves_at is not None
            self._beacon_at = now + (LAST_BEACON_S if is_last else self._beacons.interval_s)
            frames += self.beacon(wall_time, seen_mode, is_last=is_last)
        return frames

    def leave(self, now: float) -> None:
        """Tell the nodes to keep their packets. Go on with `hear` and `due` until `has_left`."""
        if self._leaves_at is None:
            self._leaves_at = now + _LAST_BEACONS * LAST_BEACON_S * self.has_answered
            if self.has_answered:
                self._beacon_at = now

    def has_left(self, now: float) -> bool:
        return self._leaves_at is not None and now >= self._leaves_at

    def frame(self, address: bytes, payload: bytes) -> bytes:
        """The API frame that sends this to one neighbour, or to all."""
        mode = self.api_mode or self._seen_mode or 2
        options = self.network.settings.radio.tx_options
        return transmit_frame(address, payload, mode, options=options)

    def beacon(
        self, wall_time: float, seen_mode: ApiMode | None, *, is_last: bool = False
    ) -> bytes:
        frame = self.frame(BROADCAST, self._beacons.next(wall_time, is_last=is_last))
        return frame if self.has_spoken or _CTRL_C not in frame else b""

    @property
    def _must_tune(self) -> bool:
        """A key's frame needs escapes, so the radio's mode must be known."""
        return self.api_mode is not None and self._tuning != self._tuned

    def _tune(self, now: float) -> bytes:
        """Put the radio on the channel and the key that `push` or `rekey` moved the network to."""
        assert self.api_mode
        self._tuned, self._beacon_at = self._tuning, now
        self._values.pop("CH", None)
        return b"".join(
            at_frame(name, self.api_mode, frame_id=0, value=value)
            for name, value in self._tuning.items()
        )

    def _reply(self, packet: bytes, sender: bytes) -> bytes:
        if packet == self._ask_for_parent:
            return self._beacons.latest
        if packet == self._ask_for_acks:
            self._askers[sender] = None
            if len(self._askers) > _MAX_ASKERS:
                del self._askers[next(iter(self._askers))]
        elif not (sender in self._askers and packet.startswith(self._data_prefix)):
            return b""
        return self._ack + packet[wire.SOURCE_AT : wire.HEADER_BYTES]

    def _ask(self, now: float) -> bytes:
        if self._tries == _TRIES:
            self._end_check(now)
            return b""
        if not self._tries:
            self._unanswered = ["AP", "VR", *self._wanted]
        self._tries, self._ask_at = self._tries + 1, now + REPLY_S
        return b"".join(map(_query, self._unanswered))

    def _end_check(self, now: float) -> None:
        should_answer = self.has_answered or (self._must_speak and not self.has_spoken)
        self.has_died = should_answer and now - self._heard_at > CHECK_S / 2 + REPLY_S
        self.faults = self._compare()
        self._tries, self._ask_at, self._checked_at = 0, now + CHECK_S, now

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
