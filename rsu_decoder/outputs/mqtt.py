"""Publishes records, node reports, values and findings to a broker. See docs/mqtt.md.

Publisher is what a daemon and a collector share: it keeps one connection up, and feeds it from
several queues in turn. It never waits for a confirmation while the broker's window has room. A
queue whose topic is refused pauses, and holds up no other. But a daemon makes its values as it
sends their records, so those wait together.

MqttOutput is a daemon's publisher. Its database is the queue, and only what the broker has accepted
leaves it. So an outage, a refusal or a kill can repeat a record, and never skips one.
"""

import json
import math
import random
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from rsu_decoder.blame.finding import Finding
from rsu_decoder.common.clock import Step
from rsu_decoder.common.files import process_lock
from rsu_decoder.common.worker import Worker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.listener import Listener, OutputContext
from rsu_decoder.outputs.mqtt_connection import (
    REPLY_S,
    STUCK_S,
    BrokerLimits,
    Connection,
    Dialer,
    HungUpError,
    Message,
    UnreadableReplyError,
    explain,
)
from rsu_decoder.outputs.mqtt_queues import MemoryQueue, OversizedRows, Queue, StoredQueue, Topics
from rsu_decoder.pipeline.record import Record, with_values
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.schema import TABLES, Table
from rsu_decoder.store.store import Correction
from rsu_decoder.store.writer import MAX_WAITING, StoreWriter

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

LOCK_FILE = ".mqtt-lock"
HEARTBEAT_S = 30.0
RETRY_S = (1.0, 30.0)  # doubles from the first to the second
REFUSED_S = 5.0  # between tries of one refused message
GRACE_S = 5.0  # lets subscribers return to a restarted broker before the backlog does
IDLE_S = 0.5

_CLOSE_S = 4.0
_SHORT_LIFE_S = 10.0  # of a connection that another client with our id has ended
_MAX_MARK = 2**28 - 1


@dataclass(slots=True)
class _InFlight:
    key: int | None
    """Of the broker's reply. None for a message that is too large, and was not sent."""
    queue: Queue | None
    """None if the reply no longer matters."""
    message: Message
    sent_at: float


class Publisher(Listener):
    """Its events may come from any thread. All else is for the thread that calls `run`."""

    def __init__(self, context: OutputContext, dialer: Dialer) -> None:
        super().__init__(context)
        self.dialer = dialer
        self.other_problem: str | None = None
        """Reported with the publisher's own, while it is connected."""
        self._health, self._prefix = context.health, context.topics.prefix
        self._values = MemoryQueue(lambda lost: context.health.count({"mqtt": lost}))
        self._status, self._findings = Topics(self._prefix), Topics(self._prefix)
        self._queues: deque[Queue] = deque(
            [self._values, self._status, self._findings, context.topics]
        )
        self._found: Sequence[Finding] | None = None
        self._limits = BrokerLimits()
        self._flight: deque[_InFlight] = deque()
        self._refused: dict[Queue, tuple[float, str]] = {}  # when to try again, and the problem
        self._guessed_bytes: int | None = None
        self._too_large: str | None = None
        self._subscribed: set[str] = set()
        self._mark: int | None = None
        self._remarks: set[str] = set()
        self._connected_at = self._heartbeat_at = math.inf
        self._confirmations = self._short_lives = 0
        self._stack = ExitStack()
        # Two processes would share a client id and a cursor, and throw each other off the broker.
        folder = context.network.folder
        busy = (
            f"another daemon or a collector already uses {folder} with MQTT; "
            "stop it, or give this one its own copy of the folder"
        )
        self._stack.enter_context(process_lock(folder / LOCK_FILE, busy))
        self._stack.callback(self._values.close)
        self._status.retain(f"{self._prefix}/status", "online")
        self._health.report("mqtt", f"nothing has reached {dialer.address} yet", quiet=True)

    def on_findings(self, findings: Sequence[Finding]) -> None:
        # A restarted daemon knows of none at first. The last run's stand until the first heartbeat.
        if findings or self._found is not None:
            self._announce(findings)

    def close(self) -> None:
        self._stack.close()

    @property
    def is_contested(self) -> bool:
        """Whether another client with our id seems to be taking the connection away."""
        return self._short_lives >= 2

    @property
    def has_unsent_values(self) -> bool:
        return len(self._values) > 0 and self._values not in self._refused

    def run(
        self, worker: Worker, serve: Callable[[Connection], None], pause: Callable[[], bool]
    ) -> None:
        """Call `serve` with one connection after another, until it returns.

        After a failure, `pause` waits and says whether to try again.
        """
        self.context.topics.wake = self._findings.wake = worker.wake
        offline = Message(f"{self._prefix}/status", "offline", retain=True)
        while True:
            try:
                with closing(self.dialer.connect(worker, offline)) as connection:
                    self._begin(connection)
                    try:
                        serve(connection)
                    except UnreadableReplyError:
                        self._guess_size_limit(connection)
                        raise
                    self._finish(connection, offline)
                return
            except BrokenPipeError:
                raise  # of standard output: paho raises none
            except Exception as error:  # whatever it was, a new connection starts clean
                self._lost(error)
            if not pause():
                return

    def exchange(self, connection: Connection) -> bool:
        """Note the broker's replies and send what is due. Returns whether any is unconfirmed."""
        self._take_replies(connection)
        now, flight, queues = time.monotonic(), self._flight, self._queues
        while self.context.topics.outbox:
            self._send_once(connection, self.context.topics.outbox.popleft())
        empty_turns = 0
        while empty_turns < len(queues) and len(flight) < self._limits.in_flight:
            queues.rotate(-1)
            empty_turns = 0 if self._send_one(connection, queues[-1], now) else empty_turns + 1
        if now >= self._heartbeat_at:
            self._heartbeat_at = now + HEARTBEAT_S
            self._send_heartbeat(connection)
        for topics in self.context.topics.subscriptions.keys() - self._subscribed:
            self._subscribed.add(topics)
            if connection.subscribe(topics, 0, mark=self._mark) is None:
                self.remark(f"refuses a subscription to {topics}; allow it in its access rules")
        if now - self._connected_at > _SHORT_LIFE_S:
            self._short_lives = 0
        # Every queue must have had its first answer.
        if not flight or self._confirmations > self._limits.in_flight:
            self._give_verdict()
        return bool(flight)

    def wait_s(self, connection: Connection) -> float:
        """How long the caller may wait for the broker before the next `exchange`."""
        oldest = self._flight[0] if self._flight else None
        return 0 if oldest and (oldest.key is None or oldest.key in connection.replies) else IDLE_S

    def deliver(self, message: "MQTTMessage") -> bool:
        """Give it to each output that has subscribed to it. Returns whether it was for those.

        A collector's own subscription may bring the same message, and its session may have kept old
        ones. Only a copy with this connection's mark counts.
        """
        subscriptions = self.context.topics.subscriptions
        marks = vars(message.properties).get("SubscriptionIdentifier", ()) if self._mark else ()
        if not subscriptions or (self._mark and self._mark not in marks):
            return bool(marks)
        from paho.mqtt.client import topic_matches_sub

        try:
            topic = message.topic
        except UnicodeDecodeError:
            return False
        callbacks = [f for topics, f in subscriptions.items() if topic_matches_sub(topics, topic)]
        for callback in callbacks:
            callback(topic, bytes(message.payload), message.retain)
        return bool(callbacks)

    def remark(self, text: str) -> None:
        """Log something about the broker, once in a run."""
        if text not in self._remarks:
            self._remarks.add(text)
            self._health.warn(text, f"the broker at {self.dialer.address} {text}")

    def publish_values(self, records: Iterable[Record]) -> None:
        network, name = self.context.network, self.context.name
        self._values.put(
            Message(f"{self._prefix}/values/{record.source}", values_body(record, network, name))
            for record in records
            if record.values and record.fresh
        )

    def _announce(self, findings: Sequence[Finding]) -> None:
        """As many as fit in a message, from the first."""
        self._found, topic = findings, f"{self._prefix}/findings"
        fields: dict[str, Any] = {"rsu": self.context.name}
        shown = fields["findings"] = [finding.to_json() for finding in findings]
        while shown and Message(topic, json.dumps(fields)).size > self._limits.packet_bytes:
            shown.pop()
            fields["omitted"] = len(findings) - len(shown)
        if "omitted" in fields:
            self.remark(f"{self._size_limit()}, so {topic} leaves some findings out")
        self._findings.retain(topic, json.dumps(fields))

    def _begin(self, connection: Connection) -> None:
        limits, before = connection.limits, self._limits
        if self._guessed_bytes:
            limits = limits._replace(packet_bytes=self._guessed_bytes)
        self._limits, self._connected_at, self._confirmations = limits, time.monotonic(), 0
        self._heartbeat_at = self._connected_at + HEARTBEAT_S
        self._mark = random.randint(1, _MAX_MARK) if limits.has_subscription_ids else None
        self.context.topics.knows_retained = bool(self._mark)
        self.context.topics.outbox.clear()
        if limits.packet_bytes > before.packet_bytes:
            self._too_large = None
        if not connection.is_mqtt5:
            self.remark("speaks only MQTT 3.1.1, which hides a denied topic; check that all arrive")
        if not limits.qos:
            self.remark("allows only QoS 0, so it confirms nothing, and messages can be lost")
        if not limits.can_retain:
            self.remark(
                "keeps no retained messages, so a new subscriber learns the status and findings "
                "only with the next heartbeat"
            )
        if self._found is not None:
            self._announce(self._found)
        self._send_one(connection, self._status, self._connected_at)  # before all else

    def _finish(self, connection: Connection, offline: Message) -> None:
        """What cannot be sent in a few seconds is left."""
        end = time.monotonic() + _CLOSE_S - 1
        while self.exchange(connection) and time.monotonic() < end:
            connection.poll(self.wait_s(connection))
        self._settle(math.inf)
        key = connection.publish(offline)
        connection.wait_for(lambda: key in connection.replies)
        connection.leave()

    def _settle(self, alive_at: float) -> None:
        """The broker was alive at this time, so it has saved what it confirmed well before."""

    def _guess_size_limit(self, connection: Connection) -> None:
        """Mosquitto does not announce its message_size_limit, and refuses with an invalid code."""
        self._take_replies(connection)
        if self._flight:
            self._guessed_bytes = self._flight[0].message.size - 1

    def _lost(self, error: Exception) -> None:
        if not isinstance(error, UnreadableReplyError):
            self._guessed_bytes = None  # the broker may come back with other settings
        life_s, self._connected_at = time.monotonic() - self._connected_at, math.inf
        is_short = isinstance(error, HungUpError) and 0 <= life_s < _SHORT_LIFE_S
        self._short_lives = self._short_lives + 1 if is_short else 0
        address = self.dialer.address
        if self.is_contested:
            problem = (
                f"{address} keeps closing the connection, most likely for another ncee with the "
                f"client id {self.dialer.client_id}; stop that one, or give each its own "
                "[rsu] name or [mqtt] client_id"
            )
        elif self.context.role == "collector":
            problem = f"cannot read from {address} ({explain(error)}); still trying"
        else:
            problem = (
                f"cannot publish to {address} ({explain(error)}); records wait in the database"
            )
        self._health.report("mqtt", problem)
        self._flight.clear()
        self._refused.clear()
        self._subscribed.clear()
        for queue in self._queues:
            queue.put_back()
            if isinstance(queue, Topics):
                queue.resend()
            elif isinstance(queue, StoredQueue):
                queue.rewind()

    def _send_one(self, connection: Connection, queue: Queue, now: float) -> bool:
        if refusal := self._refused.get(queue):
            if now < refusal[0]:
                return False
            # Only the refused one: any after it might be accepted, again at each try.
            self._refused[queue] = now + REPLY_S, refusal[1]
        if not (message := queue.take()):
            return False
        if message.size > self._limits.packet_bytes:
            message = _without_spaces(message)
        fits = message.size <= self._limits.packet_bytes
        self._flight.append(
            _InFlight(connection.publish(message) if fits else None, queue, message, now)
        )
        return True

    def _send_once(self, connection: Connection, message: Message) -> None:
        if message.size <= self._limits.packet_bytes:
            key = connection.publish(message, qos=0)
            self._flight.append(_InFlight(key, None, message, time.monotonic()))
        else:
            self.remark(f"{self._size_limit()}, which is too little for {message.topic}")

    def _take_replies(self, connection: Connection) -> None:
        flight, replies = self._flight, connection.replies
        while flight and (flight[0].key is None or flight[0].key in replies):
            sent = flight.popleft()
            reason = None if sent.key is None else replies.pop(sent.key)
            if (queue := sent.queue) is None:
                continue
            is_too_large = reason is None
            if reason is not None and reason.is_failure:
                self._refuse(queue, sent.message.topic, str(reason))
                continue
            if is_too_large and not self._too_large:
                self._too_large = (
                    f"{self.dialer.address} {self._size_limit()}, and one for {sent.message.topic} "
                    f"has {sent.message.size}. Those that do not fit wait, and the rest go on; "
                    "raise the limit (max_packet_size or message_size_limit in Mosquitto)"
                )
            queue.confirm(is_sent=not is_too_large)
            self._refused.pop(queue, None)
            self._confirmations += 1
        if flight and time.monotonic() - flight[0].sent_at > REPLY_S:
            raise TimeoutError("it does not answer")
        self._settle(connection.heard_at)

    def _refuse(self, queue: Queue, topic: str, reason: str) -> None:
        for later in self._flight:
            if later.queue is queue:
                later.queue = None
        queue.put_back()
        root = self._prefix if topic.startswith(f"{self._prefix}/") else topic.partition("/")[0]
        more = " with its values" * ("/records/" in topic)
        self._refused[queue] = (
            time.monotonic() + REFUSED_S,
            f"{self.dialer.address} refuses {topic} ({reason}), so that waits here{more}; "
            f"in the broker's access rules, let this client write {root}/#",
        )

    def _size_limit(self) -> str:
        limit = self._limits.packet_bytes
        if self._guessed_bytes:
            return f"seems to take no message of over {limit} bytes"
        return f"has a Maximum Packet Size of {limit} bytes"

    def _give_verdict(self) -> None:
        refusals = [problem for _, problem in self._refused.values()]
        problems = filter(None, [*refusals[:2], self._too_large, self.other_problem])
        if problem := ". ".join(problems):
            self._health.report("mqtt", problem)
        elif not self.is_contested:
            self._health.resolve("mqtt", f"the MQTT broker at {self.dialer.address} works again")

    def _send_heartbeat(self, connection: Connection) -> None:
        """A broker that is killed sends no will, so a collector needs this to miss an RSU."""
        context = self.context
        fields = {"rsu": context.name, **self._clock_fields(), "network": context.network.tag}
        body = json.dumps(fields | {"problems": sorted(self._health.problems)})
        self._send_once(connection, Message(f"{self._prefix}/heartbeat", body))
        if self._found is None:
            self._announce(())
        if not self._limits.can_retain:
            self._status.resend()
            self._findings.resend()

    def _clock_fields(self) -> dict[str, float]:
        return {"sent": self.context.clock.wall()}


class MqttOutput(Publisher):
    def __init__(self, context: OutputContext) -> None:
        assert context.outputs.mqtt
        super().__init__(
            context, Dialer(context.network, context.outputs.mqtt, f"rsu {context.name}")
        )
        self._unstored = MemoryQueue(lambda lost: context.health.count({"mqtt": lost}))
        self._stack.callback(self._unstored.close)
        suffix = "-sim" * (context.role == "simulation")
        self._oversized = OversizedRows(context.database.with_name(f".mqtt-oversized{suffix}"))
        self._catching_up: list[StoredQueue[Any]] = []
        self._last_value_row = 0
        self._early_values: OrderedDict[tuple[int, int], None] = OrderedDict()  # by packet
        self._has_stepped = False
        self._pause_s, self._grace_s = RETRY_S[0], 0.0

    def on_start(self, writer: StoreWriter) -> None:
        self._writer = writer
        self._records, self._reports = (
            self._queue(table, partial(self._read, table), partial(self._move_cursor, table))
            for table in TABLES
        )
        self._queues.extendleft([self._unstored, self._reports, self._records])
        self._read_clock()
        writer.follow()
        self._worker = Worker("mqtt", self._work, self._health, STUCK_S)
        self._stack.callback(self._worker.stop, _CLOSE_S + 1)

    def on_unstored(self, records: Sequence[Record]) -> None:
        """They are sent again from the database once it takes them, but not their values."""
        self._unstored.put(self._message("records", one, one.to_json(), None) for one in records)
        self._early_values.update(((one.source, one.seq), None) for one in records if one.values)
        while len(self._early_values) > MAX_WAITING:
            self._early_values.popitem(last=False)
        self.publish_values(records)

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        if records:
            self._records.may_have_rows = True
        if reports:
            self._reports.may_have_rows = True
        self._worker.wake()

    def on_clock_step(self, step: Step) -> None:
        self._has_stepped = True
        self._read_clock()

    def on_tick(self) -> None:
        self._records.may_have_rows = self._reports.may_have_rows = True  # as after a full disk
        self._read_clock()

    def _read_clock(self) -> None:
        """In one assignment, so that no message has a new clock beside old corrections."""
        corrections: dict[str, list[Correction]] = {
            table: self._writer.time_corrections(table) for table in TABLES
        }
        self._clock_view = self.context.clock.stepped_s, self._has_stepped, corrections

    def _work(self, worker: Worker) -> None:
        self.run(worker, partial(self._serve, worker), partial(self._pause, worker))

    def _serve(self, worker: Worker, connection: Connection) -> None:
        began = time.monotonic()
        while not worker.is_stopping and (left_s := began + self._grace_s - time.monotonic()) > 0:
            connection.poll(min(left_s, IDLE_S))
        self.context.topics.outbox.clear()
        while not worker.is_stopping:
            self.exchange(connection)
            for message in connection.receive(self.wait_s(connection)):
                self.deliver(message)
            if time.monotonic() - began > RETRY_S[1]:
                self._pause_s = RETRY_S[0]
        self._records.may_have_rows = self._reports.may_have_rows = True

    def _pause(self, worker: Worker) -> bool:
        pause_s, self._pause_s = self._pause_s, min(2 * self._pause_s, RETRY_S[1])
        self._grace_s = GRACE_S
        return worker.sleep(pause_s)

    def _settle(self, alive_at: float) -> None:
        for queue in (self._records, self._reports, *self._catching_up):
            queue.settle(alive_at)

    def _begin(self, connection: Connection) -> None:
        super()._begin(connection)
        for queue in self._catching_up:
            self._queues.remove(queue)
        oversized, self._catching_up = self._oversized, []
        if self._limits.packet_bytes > oversized.limit:
            self._catching_up = [
                self._queue(t, partial(self._read_again, t), partial(self._sent_again, t))
                for t in TABLES
                if t in oversized.spans
            ]
            self._queues.extend(self._catching_up)
        elif oversized.spans:
            self._too_large = self._too_large or (
                f"{self.dialer.address} {self._size_limit()}, which some stored records or reports "
                f"do not fit; raise the limit, or give them up by deleting {oversized.path} while "
                "the daemon is stopped"
            )

    def _queue(
        self,
        table: Table,
        read: Callable[[int, int | None], list[tuple[int, Any]]],
        move_cursor: Callable[[int], None],
    ) -> StoredQueue[Any]:
        return StoredQueue[Any](
            read,
            move_cursor,
            self._record if table == "records" else self._report,
            self.context.network.settings.mqtt.resend_s,
            lambda row: self._oversized.add(table, row, self._limits.packet_bytes),
        )

    def _read(self, table: Table, limit: int, after: int | None) -> list[tuple[int, Any]]:
        if table == "records":
            return self._writer.undelivered(limit, after)
        return self._writer.undelivered_reports(limit, after)

    def _move_cursor(self, table: Table, row: int) -> None:
        self._oversized.save()  # first, so that the cursor never passes a row that is forgotten
        self._writer.delivered(row, table)

    def _read_again(self, table: Table, limit: int, after: int | None) -> list[tuple[int, Any]]:
        """The span of rows that did not fit. Their values went out the first time."""
        first, last = self._oversized.spans.get(table, (1, 0))
        rows = [one for one in self._read(table, limit, after or first - 1) if one[0] <= last]
        if table == "records":
            self._last_value_row = max(self._last_value_row, last)
        if not rows and after is None and "store" not in self._health.problems:
            self._sent_again(table, last)  # they have expired
        return rows

    def _sent_again(self, table: Table, row: int) -> None:
        if self._limits.packet_bytes > self._oversized.limit:  # else one still does not fit
            self._oversized.remove_up_to(table, row)
            self._oversized.save()

    def _record(self, record: Record, row: int) -> Message:
        record = with_values(record, self.context.network)
        # A record that is sent again does not repeat its values.
        is_early = (record.source, record.seq) in self._early_values
        if record.values and row > self._last_value_row and not is_early:
            self._last_value_row, shift_s = row, self._clock_fields("records", row).get("shift_s")
            right_time = shift_s and record.time and record.time + shift_s
            self.publish_values([replace(record, time=right_time) if right_time else record])
        return self._message("records", record, record.to_json(), row)

    def _report(self, report: Report, row: int) -> Message:
        return self._message("reports", report.record, report.to_json(), row)

    def _message(
        self, kind: str, record: Record, fields: dict[str, Any], row: int | None
    ) -> Message:
        more = {"packet_hex": record.packet.hex(), "row": row, **self._clock_fields(kind, row)}
        body = json.dumps({"rsu": self.context.name} | fields | more)
        return Message(f"{self._prefix}/{kind}/{record.source}", body)

    def _clock_fields(self, table: str = "", row: int | None = None) -> dict[str, float]:
        stepped_s, has_stepped, corrections = self._clock_view
        fields = {"sent": self.context.clock.steady() + stepped_s}
        if has_stepped:
            fields["stepped_s"] = round(stepped_s, 3)
        steps = corrections[table] if row else ()
        if shift_s := sum(by_s for first, last, by_s in steps if first <= (row or 0) <= last):
            fields["shift_s"] = round(shift_s, 3)
        return fields


def values_body(record: Record, network: Network, rsu: str) -> str:
    return json.dumps(
        {
            "node": record.source,
            "name": network.name(record.source),
            "time": record.time,
            "seq": record.seq,
            "path": record.path,
            "rsu": record.rsu or rsu,
            "values": record.values,
        }
    )


def _without_spaces(message: Message) -> Message:
    with suppress(ValueError):
        return message._replace(body=json.dumps(json.loads(message.body), separators=(",", ":")))
    return message
