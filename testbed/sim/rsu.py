"""One simulated RSU: its radio, its serial line, and the daemon's side of the conversation."""

import math
from collections.abc import Callable

from rsu_decoder.daemon.conversation import Conversation
from rsu_decoder.pipeline.beacons import RootBeacons
from rsu_decoder.serial_api.framer import Framer
from rsu_decoder.serial_api.frames import Event, EventStream
from testbed.air import Send
from testbed.sim.medium import Medium, TracedFrame
from testbed.virtual_xbee import api_frames
from testbed.virtual_xbee.adapter import byte_s
from testbed.virtual_xbee.api_mode import TRANSMIT_STATUS, at_result

# Digi gives neither size. Past the first a radio drops what it hears, and past the second what it
# is told to send.
_SERIAL_BUFFER_BYTES = 512
_MAX_QUEUED_SENDS = 16
_HOST_US = 500  # from the daemon's read or timer until its write is on the line
_AT_NOW, _AT_REPLY = 0x08, 0x88


class Rsu:
    """Its daemon is stopped until `start`. `on_read` gets each packet that the daemon reads.

    The adapter passes on what it holds at each tick of a timer of `adapter_ms`.
    """

    def __init__(
        self,
        medium: Medium,
        index: int,
        on_read: Callable[[TracedFrame], object],
        *,
        baud: int,
        adapter_ms: float,
        clock_s: float = 0.0,
    ) -> None:
        self.radio, self.parameters = medium.add_radio(-index, self._hear)
        self.command = self.parameters.command
        self.conversation: Conversation | None = None
        self.listeners: list[Callable[[Event, float], object]] = []
        """Each gets every event that the daemon reads, with the time in seconds."""
        self.outages: list[tuple[float, float]] = []
        """When the daemon was not reading. The last one's end may be infinity."""
        self._medium, self._on_read, self._clock_s = medium, on_read, clock_s
        self._byte_us, self._adapter_us = 1e6 * byte_s(baud), max(1, round(1000 * adapter_ms))
        self._tick_us = 0  # when the adapter will pass on what it holds
        self._is_reading = False
        self._events, self._requests = EventStream(), Framer(2)
        self._beacons = RootBeacons(medium.network)
        self._up_free_us = self._down_free_us = 0  # when each direction will have sent all it has
        self._alarm_us: int | None = None

    def start(self, *, speaks: bool = True) -> None:
        """A daemon that does not speak sends no beacons, which nodes with no router do not need."""
        now_s = self._medium.now_us / 1e6
        if self.outages and not self._is_reading:
            self.outages[-1] = self.outages[-1][0], now_s
        self._is_reading = True
        if speaks:
            self._beacons = RootBeacons(self._medium.network, self._beacons.resume)
            self.conversation = Conversation(self._medium.network, now_s, self._beacons)
            self._speak()

    def stop(self, *, clean: bool) -> None:
        """The radio stays on. A clean stop takes a moment, in which the daemon tells the nodes."""
        now_s = self._medium.now_us / 1e6
        if clean and self.conversation:
            self.conversation.leave(now_s)
            self._speak()
        elif self._is_reading:
            self.conversation, self._is_reading = None, False
            self.outages.append((now_s, math.inf))

    def switch_off(self) -> None:
        self.stop(clean=False)
        self.radio.switch(False)

    def write(self, data: bytes) -> None:
        """API frames from the host."""
        medium = self._medium
        for body in self._requests.feed(data):
            start_us = max(self._down_free_us, medium.now_us + _HOST_US)
            self._down_free_us = start_us + round((len(body) + 4) * self._byte_us)
            medium.at(self._down_free_us, self._serve, body)

    # The radio.

    def _hear(self, frame: TracedFrame) -> None:
        sender, payload, broadcast, rssi_dbm, trail = frame
        ao = self.parameters["AO"]
        data = api_frames.receive_frame(sender, payload, rssi_dbm, ao=ao, broadcast=broadcast)
        if not self._output(data, frame):
            self._medium.tally.lost(trail, "serial_buffer")

    def _serve(self, body: bytes) -> None:
        if not self.radio.is_on:
            return
        if request := api_frames.parse_transmit(body):
            fits = len(request.payload) <= self.radio.max_payload
            if fits and self.radio.queued < _MAX_QUEUED_SENDS:
                self._transmit(request)
        elif body[0] == _AT_NOW:
            result = at_result(self, body[2:4].decode(), body[4:])
            self.parameters.apply()
            self._answer(bytes((_AT_REPLY,)) + body[1:4] + result)

    def _transmit(self, request: api_frames.TransmitRequest) -> None:
        def done(send: Send) -> None:
            self._medium.note_end(send)
            self._answer(api_frames.transmit_status(request, TRANSMIT_STATUS[send.outcome or ""]))

        self.radio.send(request.destination, request.payload, request.options, done)

    def _answer(self, body: bytes) -> None:
        if body[1]:  # a frame id of 0 asks for no answer
            self._output(api_frames.frame(body, escaped=True), None)

    def _output(self, data: bytes, frame: TracedFrame | None) -> bool:
        now_us = self._medium.now_us
        sent_us = max(now_us, self._up_free_us) + round(len(data) * self._byte_us)
        if sent_us - now_us > _SERIAL_BUFFER_BYTES * self._byte_us:
            return False
        self._up_free_us = sent_us
        if self._tick_us < sent_us:  # its crystal keeps no step with any radio's
            self._tick_us = sent_us + self._medium.rng.randrange(self._adapter_us)
        self._medium.at(self._tick_us, self._read, data, frame, now_us, sent_us)
        return True

    # The daemon.

    def _read(self, data: bytes, frame: TracedFrame | None, heard_us: int, sent_us: int) -> None:
        medium = self._medium
        if not self._is_reading:
            if frame:
                medium.tally.lost(frame.trail, "daemon_stopped")
            return
        if frame:
            medium.tally.read(frame.payload, frame.trail, heard_us, sent_us, medium.now_us)
            self._on_read(frame)
        if conversation := self.conversation:
            for event in self._events.feed(data):
                if reply := conversation.hear(event, medium.now_us / 1e6):
                    self.write(reply)
                for listener in self.listeners:
                    listener(event, medium.now_us / 1e6)
            self._set_alarm(conversation)

    def _speak(self) -> None:
        if not (conversation := self.conversation):
            return
        now_s = self._medium.now_us / 1e6
        if conversation.has_left(now_s):
            self.stop(clean=False)
            return
        self.write(conversation.due(now_s, now_s + self._clock_s, self._events.framer.seen_mode))
        self._set_alarm(conversation)

    def _set_alarm(self, conversation: Conversation) -> None:
        due_us = max(int(1e6 * conversation.next_due), self._medium.now_us) + 1
        if self._alarm_us is None or due_us < self._alarm_us:
            self._alarm_us = due_us
            self._medium.at(due_us, self._ring, due_us)

    def _ring(self, due_us: int) -> None:
        if due_us == self._alarm_us:
            self._alarm_us = None
            self._speak()
