"""The thread that owns the port. It finds the radio, reads it, and writes what must go out.

It never waits for the decoder or an output: packets go to a bounded inbox, and one that finds it
full is counted. A pty or a socket can deliver faster than any radio, so while there is a backlog it
reads no faster than twice the serial line's rate. That holds such a sender back, and never a radio.
"""

import shlex
import threading
import time
from collections import deque
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO, NoReturn

from node_firmware import wire
from node_firmware.beacon import ROUND_MASK
from rsu_decoder.common.background_writer import BackgroundWriter
from rsu_decoder.common.clock import Clock
from rsu_decoder.common.errors import NceeError
from rsu_decoder.common.files import replace_file
from rsu_decoder.common.health import Health
from rsu_decoder.common.worker import Worker
from rsu_decoder.daemon.conversation import Conversation
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import line_baud
from rsu_decoder.outputs.listener import RadioAccess
from rsu_decoder.pipeline.beacons import RootBeacons
from rsu_decoder.serial_api.frames import Event, EventStream, ModemStatus, Received
from rsu_decoder.serial_api.reconnecting_port import ReconnectingPort

MAX_INBOX = 30_000  # five minutes at a radio's full rate, in about 10 MB
BACKLOG = 2_000
RETRY_S = (0.1, 5.0)  # doubles from the first to the second

_IDLE_S = 0.5  # how late a reloaded network is noticed
_QUIET_S = 0.05  # longer than a USB adapter holds back the rest of a frame
_FIRST_TRY_S = 0.4  # at each baud rate; a radio answers within a few milliseconds
_FAST_RATES = (921600, 460800, 230400)
_BITS_PER_BYTE = 10
_ROUND_FILE = ".round"


def line_rates(network: Network) -> list[int]:
    """Each baud rate that an RSU of this folder may have. The last one flashed comes first."""
    rates = [line_baud(network, address) for address in network.rsu_addresses[::-1]]
    return list(dict.fromkeys([*rates, *network.rsu_bauds.values(), line_baud(network, None)]))


class PortReader:
    """Opens the port at once, so a wrong one is the caller's error. Later it keeps trying."""

    def __init__(
        self,
        network: Network,
        port: str,
        health: Health,
        clock: Clock,
        capture: BinaryIO | None = None,
        *,
        radio: RadioAccess | None = None,
        simulated: bool = False,
    ) -> None:
        self.network = network
        """May be replaced at any time."""
        self.inbox: deque[tuple[float, Received]] = deque()
        self.has_news = threading.Event()
        self._health, self._clock, self._simulated = health, clock, simulated
        self._port = ReconnectingPort(port, line_rates(network)[0])
        self._capture = capture and BackgroundWriter(
            capture, lambda lost: health.count({"capture": len(lost)})
        )
        self._round_file = _RoundFile(None if simulated else network.folder / _ROUND_FILE)
        self._beacons = RootBeacons(network, self._round_file.round)
        self._must_speak = "://" in port  # a bridge can take a connection and pass nothing on
        self._has_warned = self._was_mute = self._has_bytes = False
        self._radio = radio or RadioAccess()
        self._worker = Worker("port", self._work, health)
        self._radio.wake = self._worker.wake

    def check(self) -> None:
        """Raise what has ended the thread, if anything has."""
        self._worker.check()

    def close(self) -> None:
        """Tell the nodes to keep their packets, then stop. What was read stays in the inbox."""
        self._worker.stop()

    def _work(self, worker: Worker) -> None:
        pause_s = RETRY_S[0]
        try:
            while not worker.is_stopping:
                began = time.monotonic()
                self._serve(worker)
                if time.monotonic() - began > RETRY_S[1]:
                    pause_s = RETRY_S[0]
                while worker.sleep(pause_s):
                    pause_s = min(2 * pause_s, RETRY_S[1])
                    if self._reopen():
                        break
        finally:
            self._port.close()
            if self._capture:
                self._capture.close()

    def _reopen(self) -> bool:
        try:
            self._port.reopen()
        except NceeError as error:
            self._health.report("port", f"{error}. Still trying")
            return False
        if not self._was_mute:
            self._health.resolve("port", f"reading {self._port.url} again")
        return True

    def _serve(self, worker: Worker) -> None:
        """One connection, until it is lost or we stop."""
        port = self._port
        self._has_warned = self._has_bytes = False
        try:
            # Each rate is tried briefly, and from then on for as long as a whole check takes.
            for tries in count(1):
                is_brief = len(self._rates()) >= max(tries, 2)
                if self._converse(worker, _FIRST_TRY_S if is_brief else None):
                    return
                rates = self._rates()
                if self._must_speak and tries >= 2 * len(rates):
                    self._give_up()
                after = rates.index(port.baud) + 1 if port.baud in rates else 0
                port.set_baud(rates[after % len(rates)])
        except OSError as error:
            self._health.count({"port": 1})
            cause = "unplugged, or another program reads it" if "readiness" in str(error) else error
            self._health.report("port", f"lost {port.url} ({cause}); trying to open it again")
        finally:
            port.close()

    def _rates(self) -> list[int]:
        if not self._port.has_baud:
            return [self._port.baud]
        # Bytes that make no frame: the radio may have been flashed from a newer copy of the folder.
        guesses = _FAST_RATES if self._has_bytes else ()
        return list(dict.fromkeys([*line_rates(self.network), *guesses]))

    def _give_up(self) -> NoReturn:
        self._was_mute = True
        raise TimeoutError("the radio has stopped answering")

    def _converse(self, worker: Worker, patience_s: float | None) -> bool:
        """True after a clean stop. False if the radio says nothing, and another rate may do."""
        now = began = heard_at = time.monotonic()
        port, stream = self._port, EventStream()
        radio = self._radio
        network = radio.trial or self.network
        talk = Conversation(network, now, self._beacons, must_speak=self._must_speak)
        radio.outbox.clear()
        try:
            while True:
                if worker.is_stopping:
                    talk.leave(now)
                    if self._simulated or talk.has_left(now):
                        self._take(port.read(worker, 0), stream, talk)
                        return True
                while radio.outbox:  # before a change of keys, which these may be ordering
                    port.write(talk.frame(*radio.outbox.popleft()))
                if talk.network is not (network := radio.trial or self.network):
                    talk.use(network, now)
                if frames := talk.due(now, time.time(), stream.framer.seen_mode):
                    self._round_file.keep(self._beacons.resume)
                    port.write(frames)
                is_unsettled = stream.framer.pending or not talk.has_spoken or worker.is_stopping
                wait_s = min(talk.next_due - now, _QUIET_S if is_unsettled else _IDLE_S)
                data = port.read(worker, max(wait_s, 0))
                now = time.monotonic()
                if data:
                    heard_at = now
                    self._has_bytes = True
                    self._take(data, stream, talk)
                    self._pace(len(data))
                elif now - heard_at >= _QUIET_S:
                    port.write(self._sort(stream.settle(), stream, talk))
                self._report_radio(talk)
                is_over = now - began > patience_s if patience_s else talk.faults is not None
                if is_over and not talk.has_spoken and self._rates() != [port.baud]:
                    return False
        finally:
            self._sort(stream.flush(), stream, talk)
            self._must_speak |= talk.has_answered

    def _take(self, data: bytes, stream: EventStream, talk: Conversation) -> None:
        replies = self._sort(stream.feed(data), stream, talk)
        if data and self._capture:
            self._capture.put(data)
            if error := self._capture.error:
                self._health.report("capture", f"cannot write the capture: {error.strerror}")
            else:
                self._health.resolve("capture", "the capture is being written again")
        self._port.write(replies)

    def _pace(self, size: int) -> None:
        if len(self.inbox) > BACKLOG:
            time.sleep(min(size * _BITS_PER_BYTE / self._port.baud / 2, 2 * _IDLE_S))

    def _sort(self, events: list[Event], stream: EventStream, talk: Conversation) -> bytes:
        """Put packets in the inbox. Returns the frames that answer them."""
        arrival, now, dropped, replies = self._clock.steady(), time.monotonic(), 0, b""
        on_downlink, downlink = (
            self._radio.on_downlink,
            wire.escape(talk.network.tag, wire.DOWNLINK),
        )
        for event in events:
            replies += talk.hear(event, now)
            if isinstance(event, Received):
                if on_downlink and event.payload.startswith(downlink):
                    on_downlink(event.payload)
                elif len(self.inbox) < MAX_INBOX:
                    self.inbox.append((arrival, event))
                else:
                    dropped += 1
            elif isinstance(event, ModemStatus) and event.is_reset:
                self._health.count({"reset": 1})
                self._health.note("reset", "the radio has reset; checking its settings")
        framer = stream.framer
        framer.api_mode = talk.api_mode
        if dropped or framer.discarded or stream.unreadable:
            lost = {"backlog": dropped, "noise_bytes": framer.discarded}
            self._health.count(lost | {"unreadable": stream.unreadable})
            framer.discarded = stream.unreadable = 0
        if events:
            self.has_news.set()
        return replies

    def _report_radio(self, talk: Conversation) -> None:
        health = self._health
        if talk.has_died:
            self._give_up()
        if self._was_mute and talk.has_spoken:
            self._was_mute = False
            health.resolve("port", f"reading {self._port.url} again")
        if talk.faults is None:
            return
        if talk.faults:
            faults, fix = "; ".join(talk.faults), self._advice("flash", "--rsu")
            if (
                faults.startswith("CH ")
                and not talk.faults[1:]
                and self.network.settings.node.downlink
            ):
                push = self._advice("push")  # flashing the RSU alone would strand the nodes
                fix = f"if you have changed the channel, {push} to move the nodes too; else {fix}"
            health.report("radio", f"the radio is set wrong: {faults}; {fix}")
        elif talk.has_answered:
            health.resolve("radio", "the radio's settings are right")
        elif not talk.has_spoken:
            baud = " or ".join(map(str, line_rates(self.network)))
            cause = f"if the port is the RSU's, and not a node's, it needs API mode at {baud} baud"
            fix = self._advice("flash", "--rsu")
            health.report("radio", f"the radio does not answer; {cause}: {fix}. Still listening")
        elif not self._has_warned:
            self._has_warned = True
            health.note("radio", "the radio answers no query; it may send no beacons either")

    def _advice(self, command: str, *flags: str) -> str:
        return f"run '{shlex.join(['ncee', command, str(self.network.folder), *flags])}'"


class _RoundFile:
    """Keeps the beacons' round from one run to the next. The wall clock cannot: it may be wrong.

    With no path, or one that cannot be written, the RSU catches up from its neighbours.
    """

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.round: int | None = None
        with suppress(OSError, ValueError):
            if path:
                self.round = int(path.read_bytes()) & ROUND_MASK

    def keep(self, round_: int | None) -> None:
        if round_ != self.round:
            self.round = round_
            with suppress(OSError):
                if self._path:
                    replace_file(self._path, b"%d\n" % (round_ or 0))
