"""Publishes records, node reports and findings to a broker, at least once each.

The database is the queue, and only what the broker has accepted leaves it. So an outage, a refusal
or a kill can repeat a record, and never skips one. A topic that is refused holds up no other kind.
"""

import json
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, suppress
from typing import Any

from rsu_decoder.blame.finding import Finding
from rsu_decoder.common.files import process_lock
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.listener import Listener, OutputContext
from rsu_decoder.outputs.mqtt_client import ClientMaker
from rsu_decoder.outputs.mqtt_connection import (
    STUCK_S,
    Connection,
    HungUpError,
    Message,
    VersionRefusedError,
    explain,
)
from rsu_decoder.outputs.mqtt_queues import Queue, RetainedState, StoredQueue, UnstoredQueue
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.writer import StoreWriter

HEARTBEAT_S = 30.0

_BATCH = 200
_IDLE_S = 0.5
_RETRY_S = (1.0, 30.0)  # doubles from the first to the second
_REFUSED_S = 5.0  # between tries of one refused message
_GRACE_S = 5.0  # lets subscribers return to a restarted broker before the backlog does
_CLOSE_S = 5.0


def mqtt_lock(network: Network) -> AbstractContextManager[None]:
    """Two would share a client id and a cursor, and throw each other off the broker."""
    busy = (
        f"another daemon or a collector already uses {network.folder} with MQTT; "
        "stop it, or give this one its own copy of the folder"
    )
    return process_lock(network.folder / ".mqtt-lock", busy)


class MqttOutput(Listener):
    def __init__(self, context: OutputContext) -> None:
        super().__init__(context)
        network, broker, name = context.network, context.outputs.mqtt, context.name
        assert broker
        self._maker = ClientMaker(network, broker, f"rsu {name}")
        self._address, self._name, self._tag = broker.address, name, network.tag
        self._topic = context.topics.prefix
        self._health, self._clock = context.health, context.clock.wall
        self._stack = ExitStack()
        self._stack.enter_context(mqtt_lock(network))

    def on_start(self, writer: StoreWriter) -> None:
        settings, health = self.context.network.settings.mqtt, self._health
        self._status = RetainedState(f"{self._topic}/status", "online")
        self._findings = RetainedState(f"{self._topic}/findings")
        self._unstored: UnstoredQueue[Record] = UnstoredQueue(self._record)
        self._stored: tuple[StoredQueue[Record], StoredQueue[Report]] = (
            StoredQueue(writer.undelivered, writer.delivered, self._record, settings.resend_s),
            StoredQueue(
                writer.undelivered_reports,
                writer.delivered_reports,
                self._report,
                settings.resend_s,
            ),
        )
        self._refused: dict[Queue, tuple[float, str]] = {}  # when to try again, and the problem
        self._has_news, self._is_closing = threading.Event(), threading.Event()
        self._give_up_at = float("inf")
        self._has_spoken_5 = self._has_warned_of_3 = False
        health.report("mqtt", f"nothing has reached {self._address} yet", quiet=True)
        writer.follow()
        self._thread = threading.Thread(target=self._run, name="ncee-mqtt", daemon=True)
        self._thread.start()
        self._stack.callback(self._stop)
        self.context.topics.wake = self._has_news.set

    def on_unstored(self, records: Sequence[Record]) -> None:
        self._health.count({"mqtt": self._unstored.put(records)})

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        self._has_news.set()

    def on_findings(self, findings: Sequence[Finding]) -> None:
        body = findings_body(self._name, findings)
        # A restarted daemon knows of none at first. The last run's stand until the first heartbeat.
        if self._findings.body or body != findings_body(self._name, ()):
            self._findings.body = body
            self._has_news.set()

    def close(self) -> None:
        self._stack.close()

    def _stop(self) -> None:
        """What cannot be sent in a few seconds waits in the database for the next run."""
        self._give_up_at = time.monotonic() + _CLOSE_S - 1
        self._is_closing.set()
        self._has_news.set()
        self._thread.join(_CLOSE_S)

    def _run(self) -> None:
        with self._health.heartbeat("mqtt", STUCK_S) as beat:
            pause_s, grace_s = _RETRY_S[0], 0.0
            while True:
                began = time.monotonic()
                try:
                    with closing(self._connect(beat)) as connection:
                        self._serve(connection, grace_s)
                    return
                except Exception as error:  # whatever it was, a new connection starts clean
                    self._failed(error)
                if time.monotonic() - began > _RETRY_S[1]:
                    pause_s = _RETRY_S[0]
                beat()
                if self._is_closing.wait(pause_s):
                    return
                pause_s, grace_s = min(2 * pause_s, _RETRY_S[1]), _GRACE_S

    def _failed(self, error: Exception) -> None:
        problem = f"cannot publish to {self._address} ({explain(error)})"
        problem += "; records wait in the database"
        if isinstance(error, HungUpError):
            problem += f". If this recurs, see that no other RSU is named {self._name}"
        self._health.report("mqtt", problem)
        self._refused.clear()
        self.context.topics.resend()
        for queue in (self._status, self._findings, *self._stored):
            queue.rewind()

    def _connect(self, beat: Callable[[], None]) -> Connection:
        """With MQTT 5 wherever it is spoken, since 3.1.1 confirms even what it throws away."""

        def attempt(*, mqtt5: bool) -> Connection:
            client = self._maker.new(mqtt5=mqtt5)
            client.will_set(self._status.topic, "offline", qos=1, retain=True)
            connection = Connection(client, self._address, beat)
            self._has_spoken_5 = mqtt5
            return connection

        # Some old brokers just hang up. So does a new one as it restarts, but not twice.
        with suppress(VersionRefusedError):
            for _ in range(2):
                try:
                    return attempt(mqtt5=True)
                except HungUpError:
                    if self._has_spoken_5:
                        raise
        connection = attempt(mqtt5=False)
        if not self._has_warned_of_3:
            self._has_warned_of_3 = True
            news = f"{self._address} speaks only MQTT 3.1.1, which hides a denied topic"
            self._health.note("mqtt version", f"{news}; check once that records arrive")
        return connection

    def _serve(self, connection: Connection, grace_s: float) -> None:
        self._send(connection, self._status)
        grace_end = time.monotonic() + grace_s
        while (left_s := grace_end - time.monotonic()) > 0 and not self._is_closing.is_set():
            self._is_closing.wait(min(left_s, _IDLE_S))
            connection.poll()
        queues = (self._status, *self._stored, self._unstored, self._findings, self.context.topics)
        heartbeat_at = time.monotonic() + HEARTBEAT_S
        while time.monotonic() < self._give_up_at:
            self._has_news.clear()
            is_last = self._is_closing.is_set()
            connection.poll()
            sent = sum(self._send(connection, queue) for queue in queues)
            for stored in self._stored:
                stored.settle(connection.heard_at)
            self._give_verdict()
            if time.monotonic() >= heartbeat_at:
                heartbeat_at = time.monotonic() + HEARTBEAT_S
                self._send_heartbeat(connection)
            if not sent:
                if is_last:
                    break
                self._has_news.wait(_IDLE_S)
        for stored in self._stored:
            stored.settle()
        connection.publish([Message(self._status.topic, "offline", retain=True)])
        connection.leave()

    def _send(self, connection: Connection, queue: Queue) -> int:
        retry_at, _ = self._refused.get(queue, (None, ""))
        if retry_at is not None and time.monotonic() < retry_at:
            return 0
        # Only the refused one: any after it might be accepted, again at each try.
        messages = queue.peek(_BATCH if retry_at is None else 1)
        count, reason = connection.publish(messages)
        queue.accept(count)
        if reason:
            self._refused[queue] = (
                time.monotonic() + _REFUSED_S,
                f"{self._address} refuses {messages[count].topic} ({reason}), so that waits here; "
                f"in the broker's access rules, let this client write {self._topic}/#",
            )
        else:
            self._refused.pop(queue, None)
        return count

    def _give_verdict(self) -> None:
        """Only after a round in which every queue has had its turn."""
        if self._refused:
            self._health.report("mqtt", next(iter(self._refused.values()))[1])
        else:
            self._health.resolve("mqtt", f"the MQTT broker at {self._address} is back")

    def _send_heartbeat(self, connection: Connection) -> None:
        """A broker that is killed sends no will, so a collector needs this to miss an RSU."""
        fields = {"rsu": self._name, "sent": self._clock(), "network": self._tag}
        body = json.dumps(fields | {"problems": sorted(self._health.problems)})
        connection.publish_once(Message(f"{self._topic}/heartbeat", body))
        self._findings.body = self._findings.body or findings_body(self._name, ())

    def _record(self, record: Record, row: int | None = None) -> Message:
        return self._message("records", record, record.to_json(), row)

    def _report(self, report: Report, row: int) -> Message:
        return self._message("reports", report.record, report.to_json(), row)

    def _message(
        self, kind: str, record: Record, fields: dict[str, Any], row: int | None
    ) -> Message:
        more = {"packet_hex": record.packet.hex(), "row": row, "sent": self._clock()}
        body = json.dumps({"rsu": self._name} | fields | more)
        return Message(f"{self._topic}/{kind}/{record.source}", body)


def findings_body(name: str, findings: Iterable[Finding]) -> str:
    return json.dumps({"rsu": name, "findings": [finding.to_json() for finding in findings]})
