"""Moves records from the broker to a sink. A message is acknowledged only after its commit."""

import json
import logging
import os
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from rsu_decoder.collector.filing import Filing
from rsu_decoder.collector.judge import CrossRsuJudge
from rsu_decoder.collector.messages import Arrival, MessageReader, RsuHeartbeat, SkippedError
from rsu_decoder.collector.roster import OVERDUE_S, Roster
from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.files import replace_file
from rsu_decoder.common.words import count
from rsu_decoder.common.worker import Worker
from rsu_decoder.daemon.folder_watch import FolderWatch
from rsu_decoder.daemon.sink import Sink
from rsu_decoder.network.daemon_settings import Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.listener import OutputContext
from rsu_decoder.outputs.mqtt import LOCK_FILE, Publisher
from rsu_decoder.outputs.mqtt_connection import STUCK_S, Connection, Dialer, client_id
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

RETRY_S = 1.0  # well inside the wait of an RSU that returns to a restarted broker
ECHO_S = 5.0  # for our own status to come back from the broker

_SESSION_FILE = ".collector"

_log = logging.getLogger(__name__)


class Collector:
    """A context manager, like Daemon. The sink must be durable."""

    def __init__(self, sink: Sink, broker: Broker) -> None:
        network = sink.network
        self._sink, self._health = sink, sink.health
        self._topic = network.settings.mqtt.topic  # a reload does not change the subscription
        self._reader = MessageReader(network)
        self._watch = FolderWatch(network, sink.health, self._use)
        self._judge = CrossRsuJudge(network.settings.rsu.duplicate_window_s)
        self._filing = Filing(sink.writer, self._judge, sink.health)
        self._roster = Roster(network.settings.mqtt.rsus or ())
        self._last_rows: dict[tuple[str, bool], int] = {}
        self._stepped_s = sink.clock.stepped_s
        self._publisher = _CollectorPublisher(sink.context, collector_dialer(network, broker))
        sink.add(self._publisher)

    def __enter__(self) -> "Collector":
        self._worker = Worker("collector", self._work, self._health, STUCK_S)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._worker.stop()
        if kind is None:
            self._worker.check()

    def wait(self) -> None:
        """Until a failure, which leaving raises, or Ctrl-C."""
        self._worker.join()

    def _work(self, worker: Worker) -> None:
        self._publisher.run(worker, partial(self._serve, worker), partial(self._pause, worker))

    def _pause(self, worker: Worker) -> bool:
        self._keep_up()
        return worker.sleep(RETRY_S)

    def _serve(self, worker: Worker, connection: Connection) -> None:
        publisher = self._publisher
        self._subscribe(connection)
        since = time.monotonic()
        deaf_at = since + ECHO_S
        messages: list[MQTTMessage] = []
        arrivals, arrived = list[Arrival](), 0.0
        while not worker.is_stopping:
            publisher.exchange(connection)
            if messages or publisher.has_unsent_values:  # take no more until those are done with
                connection.poll(publisher.wait_s(connection))
                self._keep_up()
            else:
                is_busy = self._filing.is_rereading and "store" not in self._health.problems
                messages = connection.receive(0 if is_busy else publisher.wait_s(connection))
                self._keep_up()
                if messages:
                    deaf_at = time.monotonic() + OVERDUE_S
                    arrivals, arrived = self._read(messages), self._sink.clock.wall()
            if messages:
                with suppress(StoreError):  # the writer has reported it, and we try again
                    self._sink.show(*self._filing.file(arrivals, arrived))
                    publisher.exchange(connection)
                    connection.acknowledge(messages)
                    messages = []
            self._check_reading(is_deaf=not messages and time.monotonic() > deaf_at)
            self._check_rsus(since)

    def _subscribe(self, connection: Connection) -> None:
        topics = f"{self._topic}/#"
        granted = connection.subscribe(topics, 1, without_own=True)
        if granted is None:
            raise ConnectionError(f"it denies {topics}; allow that in its access rules")
        if not granted:
            self._publisher.remark("delivers only at QoS 0, so it keeps nothing for the collector")
        # Mosquitto grants a subscription that its rules deny, and then delivers nothing. So we
        # listen for our own status and heartbeats.
        for name in ("status", "heartbeat") if connection.is_mqtt5 else ():
            connection.subscribe(f"{self._sink.context.topics.prefix}/{name}", 0)
        self._publisher.repeat_status()

    def _keep_up(self) -> None:
        """What goes on with or without the broker."""
        sink, filing = self._sink, self._filing
        self._watch.look(is_working=self._roster.has_deliveries and not filing.held)
        if filing.is_rereading:
            with suppress(StoreError):
                sink.show(*filing.reread(self._reader, self._is_stranger, sink.clock.wall()))
        sink.publish(())
        if by_s := sink.clock.stepped_s - self._stepped_s:
            self._stepped_s = sink.clock.stepped_s
            self._judge.follow_own_step(by_s)
        if filing.held:
            self._health.report(
                "held",
                f"some messages have {filing.held_for}. They are kept until the folder fits; "
                f"correct {sink.network.folder}, or copy the network's newer files there",
            )
        elif not filing.is_rereading:
            news = f"took up {count(filing.taken_up, 'message')} that had been kept"
            self._health.resolve("held", news)

    def _read(self, messages: "Sequence[MQTTMessage]") -> list[Arrival]:
        arrivals: list[Arrival] = []
        heartbeats: dict[str, RsuHeartbeat] = {}
        was_fed = self._roster.has_deliveries
        for message in messages:
            if self._publisher.deliver(message):
                continue
            try:
                event = self._reader.read(_topic(message), bytes(message.payload))
                if isinstance(event, Arrival | RsuHeartbeat) and event.is_foreign:
                    self._roster.disown(event.rsu)
                    if isinstance(event, RsuHeartbeat) or self._is_stranger(event):
                        raise SkippedError("foreign_message", "its RSU runs another network")
                elif event:
                    self._roster.hear(event, time.monotonic(), is_retained=message.retain)
            except SkippedError as error:
                self._health.count({error.reason: 1})
                self._health.warn(error.reason, f"skipped a message: {error}")
                continue
            if isinstance(event, RsuHeartbeat) and not message.retain:
                heartbeats[event.rsu] = event
            elif isinstance(event, Arrival):
                self._count_gap(event)
                arrivals.append(event)
        # A clock's readings must come in order, and records are read after this.
        for name in heartbeats.keys() - {arrival.rsu for arrival in arrivals}:
            beat, now = heartbeats[name], self._sink.clock.wall()
            self._judge.clocks[name].observe(beat.sent, now, beat.stepped_s, is_prompt=True)
        if self._roster.has_deliveries and not was_fed:
            self._filing.start_rereading()  # strangers can now be told from our own
        return arrivals

    def _is_stranger(self, arrival: Arrival) -> bool:
        """Whether another network shares the topic. If none of ours sends, the folder is wrong."""
        roster = self._roster
        return arrival.is_foreign and roster.has_deliveries and not roster.is_ours(arrival.rsu)

    def _count_gap(self, arrival: Arrival) -> None:
        """A broker whose queue is full drops messages without a word."""
        key, row = (arrival.rsu, "/reports/" in arrival.topic), arrival.heard.row
        if row and not arrival.is_foreign:
            last = self._last_rows.get(key, row)
            self._last_rows[key] = max(row, last)
            if row > last + 1 and not self._publisher.is_contested:
                self._health.count({"broker": row - last - 1})

    def _check_reading(self, *, is_deaf: bool) -> None:
        problem = (
            f"{self._publisher.dialer.address} delivers nothing, not even the collector's own "
            f"status; in the broker's access rules, let this client read {self._topic}/#"
        )
        self._publisher.other_problem = problem if is_deaf else None

    def _check_rsus(self, listening_since: float) -> None:
        now = time.monotonic()
        self._roster.check(now, listening_since)
        troubles = self._roster.troubles()
        self._sink.show_rsus(troubles)
        if problems := [f"RSU {name} {what}" for name, what in troubles.items() if what]:
            self._health.report("rsus", "; ".join(problems))
        elif not troubles and now - listening_since > OVERDUE_S:
            problem = "no RSU has been heard; if one runs, check the broker's access rules"
            self._health.report("rsus", problem)
        else:
            self._health.resolve("rsus", "every RSU is online")

    def _use(self, network: Network) -> None:
        self._reader = MessageReader(network, self._topic)
        self._roster.has_deliveries &= network.tag == self._sink.network.tag
        self._roster.expect(network.settings.mqtt.rsus or (), time.monotonic())
        self._sink.use(network)
        self._filing.start_rereading()


class _CollectorPublisher(Publisher):
    """Its values come from memory: a kill may cost the last few, but never repeats one."""

    def __init__(self, context: OutputContext, dialer: Dialer) -> None:
        super().__init__(context, dialer)
        self._announce(())

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        self.publish_values(records)

    def repeat_status(self) -> None:
        self._status.resend()


def _topic(message: "MQTTMessage") -> str:
    try:
        return message.topic
    except UnicodeDecodeError:
        raise SkippedError("foreign_message", "its topic is not text") from None


def collector_dialer(network: Network, broker: Broker) -> Dialer:
    name = f"collector {network.settings.rsu.name or ''}"
    return Dialer(network, broker, name + _session_suffix(network, name), persistent=True)


def _session_suffix(network: Network, name: str) -> str:
    """Gives each copy of a folder a session of its own at the broker, and keeps it.

    A folder is the same one if it has the same place or the same inode. So it may be renamed,
    restored in its place, or mounted in a new container.
    """
    folder = network.folder
    path, place = folder / _SESSION_FILE, f"{socket.gethostname()}:{os.path.realpath(folder)}"
    here = {"place": place, "inode": folder.stat().st_ino}
    try:
        stored = json.loads(path.read_bytes())
        suffix = str(stored["session"])
    except (OSError, ValueError, LookupError, TypeError):
        # An older collector has left only its lock, and its session has no suffix.
        stored, suffix = {}, "" if (folder / LOCK_FILE).exists() else f" {place}"
    if stored and not any(stored.get(key) == value for key, value in here.items()):
        if not network.settings.mqtt.client_id:
            _log.warning(
                "%s is a copy, so it gets a session of its own at the broker. If it replaces the "
                'original, set client_id = "%s" under [mqtt] to get what waits for that one',
                folder,
                client_id(network, name + suffix),
            )
        suffix = f" {place}"
    if stored != (wanted := here | {"session": suffix}):
        with suppress(OSError):  # a full disk is no reason not to start
            replace_file(path, f"{json.dumps(wanted)}\n".encode())
    return suffix
