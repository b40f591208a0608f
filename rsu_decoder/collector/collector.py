"""Moves records from the broker to a sink. A message is acknowledged only after its commit."""

import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from rsu_decoder.collector.filing import Filing
from rsu_decoder.collector.judge import CrossRsuJudge
from rsu_decoder.collector.messages import (
    Delivery,
    Heartbeat,
    MessageReader,
    OtherNetworkError,
    SkippedError,
)
from rsu_decoder.collector.roster import Roster
from rsu_decoder.collector.subscription import IN_FLIGHT, Subscription
from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.waiting import wait_in_slices
from rsu_decoder.daemon.folder_watch import FolderWatch
from rsu_decoder.daemon.sink import Sink
from rsu_decoder.network.daemon_settings import Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt import findings_body, mqtt_lock
from rsu_decoder.outputs.mqtt_connection import STUCK_S, Connection, Message, explain

if TYPE_CHECKING:
    from paho.mqtt.client import MQTTMessage

_NAME = "collector"  # in the topic of its findings
_IDLE_S = 0.25
_RETRY_S = 1.0  # well inside the wait of an RSU that returns to a restarted broker
_BATCH_BYTES = 2**22


class Collector:
    """A context manager, like Daemon. The sink must be durable."""

    def __init__(self, sink: Sink, broker: Broker) -> None:
        network = sink.network
        self._sink, self._health = sink, sink.health
        self._subscription = Subscription(network, broker)
        self._reader = MessageReader(network)
        self._watch = FolderWatch(network, sink.health, self._use)
        self._judge = CrossRsuJudge(network.settings.rsu.duplicate_window_s)
        self._filing = Filing(sink.writer, self._judge)
        self._roster = Roster(network.settings.mqtt.rsus or ())
        self._findings_topic = f"{network.settings.mqtt.topic}/{_NAME}/findings"
        self._last_rows: dict[tuple[str, bool], int] = {}
        self._failure: BaseException | None = None
        self._stopping, self._stopped = threading.Event(), threading.Event()

    def __enter__(self) -> "Collector":
        self._stack = ExitStack()
        self._stack.enter_context(mqtt_lock(self._sink.network))
        self._health.report(
            "mqtt", f"not yet subscribed at {self._subscription.address}", quiet=True
        )
        threading.Thread(target=self._run, name="ncee-collector", daemon=True).start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._stopping.set()
        self._stopped.wait()
        self._stack.close()
        if kind is None and self._failure:
            raise self._failure

    def wait(self) -> None:
        """Until a failure, which leaving raises, or Ctrl-C."""
        wait_in_slices(self._stopped.wait)

    def _run(self) -> None:
        try:
            with self._health.heartbeat("collector", STUCK_S) as beat:
                while not self._stopping.is_set():
                    self._try(beat)
                    self._sink.publish(())
                    self._stopping.wait(_RETRY_S)
                    beat()
        except BaseException as error:
            self._failure = error
        finally:
            self._stopped.set()

    def _try(self, beat: Callable[[], None]) -> None:
        address = self._subscription.address
        try:
            with closing(self._subscription.connect(beat)) as connection:
                self._health.resolve("mqtt", f"the MQTT broker at {address} is back")
                self._serve(connection)
                connection.leave()
        except StoreError:
            pass  # the writer has reported it, and the broker keeps what we did not acknowledge
        except BrokenPipeError:
            raise  # of standard output: paho raises none
        except Exception as error:
            self._health.report(
                "mqtt", f"cannot read from {address} ({explain(error)}); still trying"
            )

    def _serve(self, connection: Connection) -> None:
        since, announced = time.monotonic(), None
        while not self._stopping.is_set():
            messages = connection.receive(_IDLE_S, IN_FLIGHT, _BATCH_BYTES)
            self._watch.look()
            now = self._sink.clock.wall()
            batch = [one for message in messages if (one := self._read(message, now))]
            records, reports = self._filing.file(batch, now) if batch else ([], [])
            connection.acknowledge(messages)
            self._sink.show(records, reports)
            self._check_rsus(since)
            if self._sink.findings != announced:
                announced = self._sink.findings
                body = findings_body(_NAME, announced)
                connection.publish_once(Message(self._findings_topic, body, retain=True))

    def _read(self, message: "MQTTMessage", now: float) -> Delivery | None:
        try:
            try:
                topic = message.topic
            except UnicodeDecodeError:
                raise SkippedError("foreign_message", "its topic is not text") from None
            event = self._reader.read(topic, bytes(message.payload))
            if event:
                self._roster.hear(event, time.monotonic(), is_retained=message.retain)
        except SkippedError as error:
            if isinstance(error, OtherNetworkError):
                self._roster.disown(error.rsu)
            self._health.count({error.reason: 1})
            self._health.warn(error.reason, f"skipped a message: {error}")
            return None
        if isinstance(event, Heartbeat) and not message.retain:
            self._judge.clocks[event.rsu].observe(event.sent, now, is_prompt=True)
        if not isinstance(event, Delivery):
            return None
        self._count_gap(event)
        return event

    def _count_gap(self, delivery: Delivery) -> None:
        """A broker whose queue is full drops messages without a word."""
        key, row = (delivery.rsu, delivery.is_report), delivery.heard.row
        if row:
            last = self._last_rows.get(key, row)
            self._last_rows[key] = max(row, last)
            if row > last + 1:
                self._health.count({"broker": row - last - 1})

    def _check_rsus(self, listening_since: float) -> None:
        self._roster.check(time.monotonic(), listening_since)
        troubles = self._roster.troubles()
        self._sink.show_rsus(troubles)
        if problems := [f"RSU {name} {what}" for name, what in troubles.items() if what]:
            self._health.report("rsus", "; ".join(problems))
        else:
            self._health.resolve("rsus", "every RSU is online again")

    def _use(self, network: Network) -> None:
        self._reader = MessageReader(network)
        self._sink.use(network)
