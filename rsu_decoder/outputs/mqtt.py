"""Publishes records to a broker, at least once each.

The database is the queue. A thread publishes a batch from past its cursor, and moves the cursor
only when the broker has confirmed all of the batch. So an outage or a kill can repeat a record, and
never skips one.
"""

import json
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any

from rsu_decoder.common.health import Health
from rsu_decoder.network.daemon_settings import Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt_client import ClientMaker
from rsu_decoder.pipeline.record import Record
from rsu_decoder.store.writer import StoreWriter

if TYPE_CHECKING:
    from paho.mqtt.client import Client

_BATCH = 200
_MAX_UNSTORED = 10_000  # held here while the database takes nothing
_KEEPALIVE_S = 30
_REPLY_S = 60.0  # for a whole batch, over a poor cellular link
_RETRY_S = (1.0, 30.0)  # doubles from the first to the second
_GRACE_S = 5.0  # lets subscribers return to a restarted broker before the backlog does
_CLOSE_S = 5.0


class MqttOutput:
    def __init__(
        self, network: Network, broker: Broker, name: str, writer: StoreWriter, health: Health
    ) -> None:
        self._maker = ClientMaker(network, broker)
        self._address, self._name = broker.address, name
        self._client_id = f"ncee-{name}-{network.tag:04x}"
        self._topic = f"{network.settings.mqtt.topic}/{name}"
        self._writer, self._health = writer, health
        self._unstored: deque[Record] = deque()
        self._changed = threading.Condition()
        self._unconfirmed = 0
        self._failure: str | None = None
        self._is_connected = self._is_closing = self._has_news = False
        writer.follow()
        self._thread = threading.Thread(target=self._run, name="ncee-mqtt", daemon=True)
        self._thread.start()

    def notify(self, unstored: Sequence[Record] = ()) -> None:
        """There are new records in the database, or these that it could not take."""
        with self._changing():
            room = _MAX_UNSTORED - len(self._unstored)
            self._unstored.extend(unstored[:room])
            self._health.count({"mqtt": len(unstored[room:])})
            self._has_news = True

    def close(self) -> None:
        """What cannot be sent in a few seconds waits in the database for the next run."""
        with self._changing():
            self._is_closing = True
        self._thread.join(_CLOSE_S)

    def _run(self) -> None:
        pause_s, grace_s = _RETRY_S[0], 0.0
        while True:
            began = time.monotonic()
            try:
                self._session(grace_s)
            except OSError as error:
                self._health.report(
                    "mqtt",
                    f"cannot publish to {self._address} ({error.strerror or error}); "
                    "records wait in the database",
                )
            if time.monotonic() - began > _RETRY_S[1]:
                pause_s = _RETRY_S[0]
            with self._changed:
                if self._changed.wait_for(lambda: self._is_closing, pause_s):
                    return
            pause_s, grace_s = min(2 * pause_s, _RETRY_S[1]), _GRACE_S

    def _session(self, grace_s: float) -> None:
        status = f"{self._topic}/status"
        client = self._maker.new(self._client_id)
        client.will_set(status, "offline", qos=1, retain=True)
        client.max_inflight_messages_set(_BATCH)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish = self._on_publish
        self._failure, self._is_connected, self._unconfirmed = None, False, 0
        client.connect(*self._address, keepalive=_KEEPALIVE_S)
        client.loop_start()
        try:
            self._expect(lambda: self._is_connected)
            self._send(client, [(status, "online")], retain=True)
            self._health.resolve("mqtt", f"the MQTT broker at {self._address} is back")
            self._wait(lambda: self._is_closing, grace_s)
            while True:
                with self._changed:
                    self._has_news, is_last = False, self._is_closing
                if not self._send_batch(client):
                    if is_last:
                        break
                    self._wait(lambda: self._has_news or self._is_closing, _REPLY_S)
            self._send(client, [(status, "offline")], retain=True)
        finally:
            client.disconnect()
            client.loop_stop()

    def _send_batch(self, client: "Client") -> bool:
        if rows := self._writer.undelivered(_BATCH):
            self._send(client, [self._message(record) for _, record in rows])
            self._writer.delivered(rows[-1][0])
            return True
        with self._changed:
            records = list(islice(self._unstored, _BATCH))
        self._send(client, [self._message(record) for record in records])
        for _ in records:
            self._unstored.popleft()
        return bool(records)

    def _message(self, record: Record) -> tuple[str, str]:
        body = json.dumps({"rsu": self._name} | record.to_json())
        return f"{self._topic}/records/{record.source}", body

    def _send(
        self, client: "Client", messages: list[tuple[str, str]], *, retain: bool = False
    ) -> None:
        self._unconfirmed = len(messages)
        for topic, body in messages:
            client.publish(topic, body, qos=1, retain=retain)
        self._expect(lambda: not self._unconfirmed)

    def _expect(self, condition: Callable[[], bool]) -> None:
        if not self._wait(condition, _REPLY_S):
            raise TimeoutError("it does not answer")

    def _wait(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._failure or condition(), timeout_s)
            if self._failure:
                raise ConnectionError(self._failure)
            return condition()

    @contextmanager
    def _changing(self) -> Iterator[None]:
        with self._changed:
            yield
            self._changed.notify_all()

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, _more: Any) -> None:
        with self._changing():
            self._is_connected = True
            if reason.is_failure:
                self._failure = f"{reason}; check [mqtt] username and the password"

    def _on_disconnect(self, *_: Any) -> None:
        with self._changing():
            self._failure = self._failure or "it closed the connection"

    def _on_publish(self, *_: Any) -> None:
        with self._changing():
            self._unconfirmed -= 1
