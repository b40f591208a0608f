"""The one model of a radio and of the channel that radios share: IEEE 802.15.4 at 2.4 GHz.

The simulator drives it in virtual time and the virtual XBee in real time. It has no thread and
reads no clock: everything happens in events on a `EventQueue`.

One try of a send is a random back-off, a check for a clear channel, the turn from receiving to
sending, the frame, and the wait for its acknowledgement. A frame is put on the air when the check
ends, which is one turn before its first bit. So frames are put there in the order in which they
start, and what two frames do to each other can be settled when the second is put there.

docs/radio-model.md has the sources of the figures, and the comparison with ns-3.
"""

import hashlib
import heapq
import random
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any, Literal, NamedTuple

from rsu_decoder.common.errors import InputError
from rsu_decoder.network.settings import RadioSettings
from rsu_decoder.schemes.delay_model import BYTE_US

BROADCAST = b"\0\0\0\0\0\0\xff\xff"
MAC_TRIES = 6
RECEIVE_QUEUE = 4  # packets that a radio holds for MicroPython
EAGAIN, ENOTCONN = 7011, 7107  # an XBee's errno values are 7000 above the usual
CHANNELS = ("capture", "harsh", "ideal")
TRANSMIT_BEHAVIOURS = ("raises", "counters", "silent")

_OVERHEAD_BYTES = 6 + 21 + 2 + 2  # PHY header, MAC header with 64-bit addresses, Digi's, FCS
_ENCRYPTION_BYTES = 7
_BACKOFF_US = 320
_MAX_BACKOFF_EXPONENT = 5
_BUSY_CHECKS = 6
_CHECK_US = 128
_TURN_US = 192
_ACK_FRAME_US = 11 * BYTE_US
ACK_US = _TURN_US + _ACK_FRAME_US
_ACK_WAIT_US = 864
_RETRY_PAUSE_US = (1_000, 48_000)  # before each further round of tries that RR asks for
_STILL_QUEUED_US = 3_000
_SURVIVES = 0.96  # the chance that a frame outlasts one that starts later, as in ns-3
_MAX_COUNT = 0xFFFF
_NO_SHORT_ADDRESS = 0xFFFE
_NO_ACK_OPTION = 1  # in TO, and in a send's options

Reach = Callable[[int, float], Mapping[int, float]]
"""From a radio's number and the time in seconds: the chance that a frame reaches each other one."""

Outcome = Literal["sent", "no_ack", "busy", "abandoned"]


@dataclass(frozen=True)
class RadioModel:
    """What Digi's guides leave open, and how kind the channel is."""

    channel: Literal["capture", "harsh", "ideal"] = "capture"
    """Of two frames that overlap, the first mostly survives; both are lost; neither is harmed."""
    transmit: Literal["raises", "counters", "silent"] = "counters"
    """How MicroPython learns of a failed send: by an error, from EA and EC, or not at all."""
    eagain: bool = False
    """Whether `transmit` queues the frame and returns, and refuses another for that address."""

    def __post_init__(self) -> None:
        for name, known in (("channel", CHANNELS), ("transmit", TRANSMIT_BEHAVIOURS)):
            if getattr(self, name) not in known:
                raise InputError(f"{name} is {getattr(self, name)!r}; give {' or '.join(known)}")


class Frame(NamedTuple):
    """As it is received. A 16-bit `sender` is written as eight bytes, the first six zero."""

    sender: bytes
    payload: bytes
    broadcast: bool
    rssi_dbm: int
    note: Any = None
    """What the sender's `Send` carried beside the bytes."""


class AirFrame(NamedTuple):
    """One try, or with no `payload` its acknowledgement. `time_us` is that of the first bit."""

    time_us: int
    sender: bytes
    destination: bytes
    mac_seq: int
    payload: bytes | None


def virtual_address(node: int) -> bytes:
    return bytes.fromhex("0013A200FE0000") + bytes((node,))


def rssi_dbm(chance: float) -> int:
    """Invented, since a table of links has none: weak links read weak."""
    return round(-95 + 35 * chance)


def on_air_us(payload_bytes: int, encrypted: bool = True) -> int:
    return (_OVERHEAD_BYTES + _ENCRYPTION_BYTES * encrypted + payload_bytes) * BYTE_US


def frame_us(payload_bytes: int, encrypted: bool = True, rn: int = 0) -> int:
    """From the start of a send to its last bit on a quiet channel, with the mean back-off."""
    backoff_us = ((1 << rn) - 1) * _BACKOFF_US // 2
    return backoff_us + _CHECK_US + _TURN_US + on_air_us(payload_bytes, encrypted)


def hop_us(payload_bytes: int, encrypted: bool = True, rn: int = 0) -> int:
    """The same to the end of its acknowledgement."""
    return frame_us(payload_bytes, encrypted, rn) + ACK_US


class EventQueue:
    """Events in the order of their times, and those of one time in the order given."""

    def __init__(self) -> None:
        self.now_us = 0
        self._events: list[tuple[int, int, Callable[..., object], tuple[Any, ...]]] = []
        self._order = count()

    @property
    def next_us(self) -> int | None:
        return self._events[0][0] if self._events else None

    def at(self, time_us: int, action: Callable[..., object], *args: Any) -> None:
        heapq.heappush(self._events, (time_us, next(self._order), action, args))

    def run(self, until_us: int) -> None:
        events, pop = self._events, heapq.heappop
        while events and events[0][0] <= until_us:
            time_us, _, action, args = pop(events)
            if time_us > self.now_us:
                self.now_us = time_us
            action(*args)
        self.now_us = max(self.now_us, until_us)


class Send:
    """One packet in a radio's queue, and what became of it."""

    outcome: Outcome | None = None
    has_arrived = False
    """Whether a unicast reached its receiver, which it may have with no acknowledgement heard."""
    has_collided = False
    """Whether a try would have arrived, but for another frame."""
    mac_seq = tries = rounds = busy_checks = 0

    def __init__(
        self,
        destination: bytes,
        payload: bytes,
        wants_ack: bool,
        done: "Callable[[Send], object] | None",
        note: Any,
    ) -> None:
        self.destination, self.payload, self.wants_ack = destination, payload, wants_ack
        self.done, self.note = done, note


class _Signal:
    """A frame or an acknowledgement on the air."""

    __slots__ = ("end_us", "heard", "lost_at", "missed_at", "radio", "reach", "start_us")

    def __init__(
        self, radio: "Radio", start_us: int, end_us: int, reach: Mapping[int, float]
    ) -> None:
        self.radio, self.start_us, self.end_us, self.reach = radio, start_us, end_us, reach
        self.heard: dict[int, bool] = {}  # for each radio asked about, whether its link carried it
        self.missed_at: set[int] = set()  # the radios that were busy when it began
        self.lost_at: set[int] = set()  # those, and the radios where it was spoilt later


class Air:
    """The channel: who hears what, and what frames that overlap do to each other."""

    def __init__(
        self, events: EventQueue, reach: Reach, model: RadioModel, rng: random.Random
    ) -> None:
        self.events, self.reach, self.model, self.rng = events, reach, model, rng
        self.radios: dict[int, Radio] = {}
        self.by_address: dict[bytes, list[Radio]] = {}
        self.watch: Callable[[AirFrame], object] | None = None
        """Called for every try and every acknowledgement, in the order of their times."""
        self._signals: list[_Signal] = []

    def is_busy(self, radio: "Radio") -> bool:
        """What a check that ends now finds. Frames weaker than the radio's CA go unnoticed."""
        now_us, number = self.events.now_us, radio.number
        for signal in self._signals:
            if signal.end_us <= now_us - _CHECK_US:
                continue
            if signal.radio is radio:  # it is acknowledging
                return True
            if (
                signal.start_us < now_us
                and (chance := signal.reach.get(number))
                and rssi_dbm(chance) >= radio.busy_dbm
                and signal.radio.channel == radio.channel
            ):
                return True
        return False

    def put(self, radio: "Radio", duration_us: int) -> _Signal:
        """The radio turns to sending now, and its signal starts one turn later."""
        now_us = self.events.now_us
        start_us = now_us + _TURN_US
        new = _Signal(
            radio, start_us, start_us + duration_us, self.reach(radio.number, now_us / 1e6)
        )
        if self.model.channel != "ideal":
            recent = [new]
            for old in self._signals:
                if old.end_us > now_us - _CHECK_US:
                    recent.append(old)
                    if old.end_us > now_us and old.radio.channel == radio.channel:
                        self._overlap(old, new)
            self._signals = recent
        return new

    def carries(self, signal: _Signal, number: int) -> bool:
        """Whether the link alone would bring this signal to that radio. Drawn once."""
        heard = signal.heard.get(number)
        if heard is None:
            heard = signal.heard[number] = self.rng.random() < signal.reach.get(number, 0)
        return heard

    def _overlap(self, old: _Signal, new: _Signal) -> None:
        old.lost_at.add(new.radio.number)  # a radio cannot hear while it sends
        if old.end_us <= new.start_us:
            return
        new.missed_at.add(old.radio.number)
        new.lost_at.add(old.radio.number)
        for number in old.reach:
            if number not in new.reach:
                continue
            if self.model.channel == "harsh":
                old.lost_at.add(number)
                new.lost_at.add(number)
            elif self.carries(old, number) and self.carries(new, number):
                # A receiver stays with the frame that it locked on to first.
                first = new if number in old.missed_at or number == new.radio.number else old
                if first is old:
                    new.missed_at.add(number)
                    new.lost_at.add(number)
                if self.rng.random() > _SURVIVES:
                    first.lost_at.add(number)


class Radio:
    """Digi's MAC. It starts switched on, and `configure` must come before its first send."""

    def __init__(
        self,
        air: Air,
        number: int,
        address: bytes,
        hear: Callable[[Frame], object],
        family: str = "802.15.4",
    ) -> None:
        self.number, self.address, self.hear = number, address, hear
        self.counters = {"EA": 0, "EC": 0}
        self.last_rssi_dbm = 0
        self.sending_us = 0
        """How long it has been transmitting in all."""
        self._air, self._events, self._family = air, air.events, family
        self._queue: deque[Send] = deque()  # the first is under way
        self._refused_until_us: dict[bytes, int] = {}
        self._on_since_us: int | None = air.events.now_us
        self._mac_seq = self._acknowledged_us = 0
        self._source = address
        air.radios[number] = self
        air.by_address.setdefault(address, []).append(self)
        self.configure({})

    def configure(self, settings: Mapping[str, Any]) -> None:
        """Take the AT parameters in force. One that is missing counts as 0, and MY as unset."""
        get, is_plain_mac = settings.get, self._family == "802.15.4"
        self.channel: int = get("CH", 0)
        self.busy_dbm: int = -get("CA", 0)
        self._is_encrypted = bool(get("EE"))
        self._key: bytes | None = get("KY") if self._is_encrypted else None
        # Only 802.15.4's encryption has no integrity check, and lets a wrong key through.
        checked_key = None if is_plain_mac else self._key
        self._tuning = self._family, self.channel, get("ID"), get("MM"), get("EE"), checked_key
        self._first_exponent: int = get("RN", 0)
        self._more_rounds: int = get("RR", 0) if is_plain_mac else 0
        self._has_acks = not get("TO", 0) & _NO_ACK_OPTION and get("MM") not in (1, 3)
        family = "802.15.4" if is_plain_mac else "digimesh"
        self.max_payload = RadioSettings(firmware=family, encrypt=self._is_encrypted).frame_bytes
        short = get("MY", _NO_SHORT_ADDRESS) if is_plain_mac else _NO_SHORT_ADDRESS
        if self._source != self.address:
            self._air.by_address[self._source].remove(self)
        self._source = short.to_bytes(8, "big") if short < _NO_SHORT_ADDRESS else self.address
        if self._source != self.address:
            self._air.by_address.setdefault(self._source, []).append(self)

    @property
    def is_on(self) -> bool:
        return self._on_since_us is not None

    @property
    def is_sending(self) -> bool:
        return bool(self._queue)

    @property
    def queued(self) -> int:
        return len(self._queue)

    def switch(self, on: bool) -> None:
        """Off or asleep, a radio hears nothing and abandons its queue."""
        if on != self.is_on:
            self._on_since_us = self._events.now_us if on else None
        while self._queue and not on:
            self._report(self._queue.popleft(), "abandoned")

    def send(
        self,
        destination: bytes,
        payload: bytes,
        options: int = 0,
        done: Callable[[Send], object] | None = None,
        note: Any = None,
    ) -> Send:
        """Queue a packet. `done` is called once it has an outcome."""
        wants_ack = self._has_acks and destination != BROADCAST and not options & _NO_ACK_OPTION
        send = Send(destination, payload, wants_ack, done, note)
        if self._on_since_us is None:
            self._report(send, "abandoned")
            return send
        self._mac_seq = send.mac_seq = self._mac_seq + 1 & 255
        self._queue.append(send)
        if len(self._queue) == 1:
            self._back_off(send)
        return send

    def transmit(
        self,
        destination: bytes,
        payload: bytes,
        options: int,
        wait: Callable[[Send], object],
        done: Callable[[Send], object] | None = None,
        note: Any = None,
    ) -> None:
        """MicroPython's `xbee.transmit`. `wait` must block until the send has an outcome."""
        model = self._air.model
        if len(payload) > self.max_payload:
            raise ValueError("payload too long")
        if model.eagain and self._is_queued(destination):
            raise OSError(EAGAIN, "EAGAIN")
        send = self.send(destination, payload, options, done, note)
        if model.transmit == "raises":
            wait(send)  # it could not raise otherwise, so its EAGAIN comes after the send
            if model.eagain:
                self._refused_until_us[destination] = self._events.now_us + _STILL_QUEUED_US
            if send.outcome != "sent":
                raise OSError(ENOTCONN, "ENOTCONN")
        elif not model.eagain:
            wait(send)

    def peer(self, destination: bytes) -> "Radio | None":
        """The radio at this address, if it is in range and has this one's key."""
        reach = self._air.reach(self.number, self._events.now_us / 1e6)
        for other in self._air.by_address.get(destination, ()):
            is_alike = other._tuning == self._tuning and other._key == self._key
            if reach.get(other.number) and other.is_on and is_alike:
                return other
        return None

    def _is_queued(self, destination: bytes) -> bool:
        return self._events.now_us < self._refused_until_us.get(destination, 0) or any(
            send.destination == destination for send in self._queue
        )

    # The steps of a send. Each is an event, which finds an outcome if the radio went off meanwhile.

    def _back_off(self, send: Send, pause_us: int = 0) -> None:
        exponent = min(self._first_exponent + send.busy_checks, _MAX_BACKOFF_EXPONENT)
        periods = self._air.rng.getrandbits(exponent)
        start_us = max(self._events.now_us + pause_us, self._acknowledged_us)
        self._events.at(start_us + periods * _BACKOFF_US + _CHECK_US, self._checked, send)

    def _checked(self, send: Send) -> None:
        if send.outcome:
            return
        air = self._air
        if air.is_busy(self):
            send.busy_checks += 1
            if send.busy_checks == _BUSY_CHECKS:
                self._end_round(send, "busy")
            else:
                self._back_off(send)
            return
        duration_us = on_air_us(len(send.payload), self._is_encrypted)
        self.sending_us += duration_us
        signal = air.put(self, duration_us)
        if air.watch:
            air.watch(
                AirFrame(
                    signal.start_us, self._source, send.destination, send.mac_seq, send.payload
                )
            )
        self._events.at(signal.end_us, self._frame_ended, send, signal)

    def _frame_ended(self, send: Send, signal: _Signal) -> None:
        if send.outcome:
            return
        air, events = self._air, self._events
        if send.destination == BROADCAST:
            for number in signal.reach:
                other = air.radios.get(number)
                if other and other._receives(signal):
                    other._deliver(self, send, signal)
            self._end_round(send, "sent")
            return
        ack = None
        for other in air.by_address.get(send.destination, ()):
            if other._receives(signal):
                if send.wants_ack and not ack:
                    ack = other._acknowledge(self, send)
                if not send.has_arrived:  # the receiver's MAC drops a repeated try
                    send.has_arrived = True
                    other._deliver(self, send, signal)
            elif other.number in signal.lost_at and other.is_on:
                send.has_collided |= air.carries(signal, other.number)
        if ack:
            events.at(ack.end_us, self._ack_ended, send, ack, signal.end_us + _ACK_WAIT_US)
        elif send.wants_ack:
            self._try_again(send, signal.end_us + _ACK_WAIT_US)
        else:
            self._finish(send, "sent")

    def _ack_ended(self, send: Send, ack: _Signal, timeout_us: int) -> None:
        if send.outcome:
            return
        if self._receives(ack):
            self._finish(send, "sent")
        else:
            self._try_again(send, timeout_us)

    def _try_again(self, send: Send, timeout_us: int) -> None:
        send.tries, send.busy_checks = send.tries + 1, 0
        if send.tries < MAC_TRIES:
            self._back_off(send, timeout_us - self._events.now_us)
        else:
            self._events.at(timeout_us, self._end_round, send, "no_ack")

    def _end_round(self, send: Send, outcome: Outcome) -> None:
        """RR repeats a failed unicast, and every broadcast."""
        if send.outcome:
            return
        if outcome != "sent" and self._air.model.transmit != "silent":
            name = "EA" if outcome == "no_ack" else "EC"
            self.counters[name] = min(self.counters[name] + 1, _MAX_COUNT)
        if send.rounds < self._more_rounds:
            send.rounds, send.tries, send.busy_checks = send.rounds + 1, 0, 0
            self._back_off(send, self._air.rng.randint(*_RETRY_PAUSE_US))
        else:
            self._finish(send, outcome)

    def _finish(self, send: Send, outcome: Outcome) -> None:
        self._queue.popleft()
        if self._queue:
            self._back_off(self._queue[0])
        self._report(send, outcome)

    def _report(self, send: Send, outcome: Outcome) -> None:
        send.outcome = outcome
        if send.done:
            send.done(send)

    # The receiver's side.

    def _receives(self, signal: _Signal) -> bool:
        since_us = self._on_since_us
        return (
            since_us is not None
            and since_us <= signal.start_us
            and self.number not in signal.lost_at
            and self._air.carries(signal, self.number)
            and self._tuning == signal.radio._tuning
        )

    def _acknowledge(self, sender: "Radio", send: Send) -> _Signal:
        air = self._air
        self.sending_us += _ACK_FRAME_US
        ack = air.put(self, _ACK_FRAME_US)
        self._acknowledged_us = ack.end_us  # a send of its own begins only then
        if air.watch:
            air.watch(AirFrame(ack.start_us, self._source, sender._source, send.mac_seq, None))
        return ack

    def _deliver(self, sender: "Radio", send: Send, signal: _Signal) -> None:
        payload = send.payload
        if self._key != sender._key:
            payload = hashlib.shake_128((self._key or b"") + payload).digest(len(payload))
        self.last_rssi_dbm = strength = rssi_dbm(signal.reach[self.number])
        self.hear(
            Frame(sender._source, payload, send.destination == BROADCAST, strength, send.note)
        )
