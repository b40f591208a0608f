"""The thread that owns the port.

It never waits for the decoder or an output: packets go to a bounded inbox, and one that finds it
full is counted. A pty or a socket can deliver faster than any radio, so while there is a backlog it
reads no faster than twice the serial line's rate. That holds such a sender back, and never a radio.
"""

import shlex
import threading
import time
from collections import deque
from typing import BinaryIO

from rsu_decoder.common.background_writer import BackgroundWriter
from rsu_decoder.common.clock import Clock
from rsu_decoder.common.errors import NceeError
from rsu_decoder.common.health import Health, Heartbeat
from rsu_decoder.daemon.conversation import Conversation
from rsu_decoder.daemon.round_file import RoundFile
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.beacons import RootBeacons
from rsu_decoder.serial_api.frames import Event, EventStream, ModemStatus, Received
from rsu_decoder.serial_api.reconnecting_port import ReconnectingPort

_MAX_INBOX = 30_000  # five minutes at a radio's full rate, in about 10 MB
_BACKLOG = 2_000
_BITS_PER_BYTE = 10
_STUCK_S = 60.0
_RETRY_S = (0.1, 5.0)  # doubles from the first to the second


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
        keeps_round: bool = True,
    ) -> None:
        self.network = network
        """May be replaced at any time."""
        self.inbox: deque[tuple[float, Received]] = deque()
        self.has_news = threading.Event()
        self.failure: BaseException | None = None
        self._health, self._clock = health, clock
        self._adapter = ReconnectingPort(port, network.settings.radio.baud)
        self._capture = capture and BackgroundWriter(
            capture, lambda lost: health.count({"capture": len(lost)})
        )
        self._round_file = RoundFile(network.folder if keeps_round else None)
        self._beacons = RootBeacons(network, self._round_file.round)
        self._must_speak = "://" in port  # a bridge can take a connection and pass nothing on
        self._has_warned = self._was_mute = False
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ncee-port", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """What has been read stays in the inbox."""
        self._stopping.set()
        self._thread.join()

    def _run(self) -> None:
        try:
            with self._health.heartbeat("port", _STUCK_S) as beat:
                self._stay_connected(beat)
        except BaseException as error:
            self.failure = error
        finally:
            self._adapter.close()
            if self._capture:
                self._capture.close()

    def _stay_connected(self, beat: Heartbeat) -> None:
        pause_s = _RETRY_S[0]
        while not self._stopping.is_set():
            began = time.monotonic()
            self._serve(beat)
            if time.monotonic() - began > _RETRY_S[1]:
                pause_s = _RETRY_S[0]
            while not self._stopping.wait(pause_s):
                beat()
                pause_s = min(2 * pause_s, _RETRY_S[1])
                if self._reopen():
                    break

    def _reopen(self) -> bool:
        try:
            self._adapter.reopen(self.network.settings.radio.baud)
        except NceeError as error:
            self._health.report("port", f"{error}. Still trying")
            return False
        if not self._was_mute:
            self._health.resolve("port", f"reading {self._adapter.url} again")
        return True

    def _serve(self, beat: Heartbeat) -> None:
        """One connection, until it is lost or we stop."""
        adapter, stream = self._adapter, EventStream()
        talk = Conversation(
            self.network, time.monotonic(), self._beacons, must_speak=self._must_speak
        )
        self._has_warned = False
        try:
            while not self._stopping.is_set():
                beat()
                if talk.network is not self.network:
                    talk.use(self.network, time.monotonic())
                if frames := talk.due(time.monotonic(), time.time(), stream.framer.seen_mode):
                    self._round_file.keep(self._beacons.resume)
                    adapter.write(frames)
                self._take(adapter.read(), stream, talk)
                self._judge(talk)
            if talk.has_answered:
                adapter.write(talk.beacon(time.time(), stream.framer.seen_mode, is_last=True))
            self._take(adapter.read(), stream, talk)
        except OSError as error:
            self._health.count({"port": 1})
            cause = "unplugged, or another program reads it" if "readiness" in str(error) else error
            self._health.report("port", f"lost {adapter.url} ({cause}); trying to open it again")
        finally:
            adapter.close()
            self._sort(stream.flush(), stream, talk)
            self._must_speak |= talk.has_answered

    def _take(self, data: bytes, stream: EventStream, talk: Conversation) -> None:
        if data and self._capture:
            self._capture.put(data)
            if error := self._capture.error:
                self._health.report("capture", f"cannot write the capture: {error.strerror}")
            else:
                self._health.resolve("capture", "the capture is being written again")
        self._sort(stream.feed(data) if data else stream.settle(), stream, talk)
        if len(self.inbox) > _BACKLOG:
            self._stopping.wait(len(data) * _BITS_PER_BYTE / self.network.settings.radio.baud / 2)

    def _sort(self, events: list[Event], stream: EventStream, talk: Conversation) -> None:
        arrival, now, dropped = self._clock.steady(), time.monotonic(), 0
        for event in events:
            talk.hear(event, now)
            if isinstance(event, ModemStatus) and event.is_reset:
                self._health.count({"reset": 1})
                self._health.note("reset", "the radio has reset; checking its settings")
            elif isinstance(event, Received):
                if len(self.inbox) < _MAX_INBOX:
                    self.inbox.append((arrival, event))
                else:
                    dropped += 1
        if events:
            self.has_news.set()
        framer = stream.framer
        framer.api_mode = talk.api_mode
        self._health.count(
            {"backlog": dropped, "noise_bytes": framer.discarded, "unreadable": stream.unreadable}
        )
        framer.discarded = stream.unreadable = 0

    def _judge(self, talk: Conversation) -> None:
        if talk.has_died:
            self._was_mute = True
            raise TimeoutError("the radio has stopped answering")
        if self._was_mute and talk.has_spoken:
            self._was_mute = False
            self._health.resolve("port", f"reading {self._adapter.url} again")
        if talk.faults is None:
            return
        health = self._health
        if talk.faults:
            faults = "; ".join(talk.faults)
            health.report("radio", f"the radio is set wrong: {faults}; {self._advice()}")
        elif talk.has_answered:
            health.resolve("radio", "the radio's settings are right")
        elif not talk.has_spoken:
            baud = self.network.settings.radio.baud
            cause = f"if the port is the RSU's, and not a node's, it needs API mode at {baud} baud"
            fix = self._advice()
            health.report("radio", f"the radio does not answer; {cause}: {fix}. Still listening")
        elif not self._has_warned:
            self._has_warned = True
            health.note("radio", "the radio answers no query; it may send no beacons either")

    def _advice(self) -> str:
        return f"run 'ncee flash {shlex.quote(str(self.network.folder))} --rsu'"
