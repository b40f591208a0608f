"""The downlink in a running daemon or collector: one thread, which owns the engine.

Commands come from the folder's table, and from MQTT by way of that table. A daemon sends the frames
through its own radio. A collector publishes each to the RSU that should send it, and that RSU
publishes the answers, so all state stays in one engine. Both directions are sealed under a key from
the master secret. So a broker's login alone can only repeat old frames, which no node runs.
"""

import json
import logging
import os
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from node_firmware.downlink import seal, unseal
from rsu_decoder.common.errors import InputError, NceeError, StoreError
from rsu_decoder.common.words import printable
from rsu_decoder.common.worker import Worker
from rsu_decoder.downlink.client import message
from rsu_decoder.downlink.engine import LEAF_PAUSE_S, DownlinkEngine, Outgoing
from rsu_decoder.downlink.tuner import Tuner, TuningTrial, tuned
from rsu_decoder.network.network import SECRETS_FILE, Network
from rsu_decoder.network.secrets import Rekeying, Secrets
from rsu_decoder.outputs.listener import Listener, OutputContext
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.commands import Command, CommandTable, Receipt
from rsu_decoder.store.writer import StoreWriter

_POLL_S = 0.1  # between looks at the table
_RETRY_S = 5.0  # after the table has failed
_CHORES_S = 3600.0
_MAX_EVENTS = 10_000
_MAX_BROKER_BYTES = 1024  # three times the longest order
_REPEAT_ORDER_S = 1.0
_ANSWERS_S = 5.0  # after a frame from the collector, an RSU passes answers on for so long
_HOLD_S = 2 * LEAF_PAUSE_S  # a frame for a leaf, which the collector sends again before then
_FRAME, _ORDER = b"F", b"O"

_log = logging.getLogger(__name__)


@dataclass
class _Order:
    """A change of tuning that the collector is giving to its RSUs."""

    command: Command
    rekeying: Rekeying | None
    trial: TuningTrial | None
    given_at: float
    silent: set[str]
    confirmed: set[str] = field(default_factory=set)
    repeat_at: float = 0.0
    id: str = field(default_factory=lambda: os.urandom(8).hex())


def _for_rsus(rekeying: Rekeying | None, trial: TuningTrial | None) -> Rekeying | None:
    """Only what an RSU needs, which keeps an order within any broker's limit."""
    if not rekeying:
        return None
    epochs = {rekeying.tuning.epoch, trial.epoch if trial else 0} - {0}
    return Rekeying(rekeying.serial, rekeying.tuning, {one: rekeying.keys[one] for one in epochs})


class DownlinkService(Listener):
    def __init__(self, context: OutputContext) -> None:
        super().__init__(context)
        self._network = context.network
        self._engine = DownlinkEngine(context.network, os.urandom, time.monotonic())
        self._tuner = Tuner(context.network)
        self._events: deque[Callable[[], object]] = deque(maxlen=_MAX_EVENTS)
        self._heard: deque[tuple[Sequence[Record], Sequence[Report]]] = deque(maxlen=_MAX_EVENTS)
        self._rsus: set[str] = set()  # a collector's
        self._worker: Worker | None = None
        self._asked: list[Command] = []  # over MQTT, and not yet in the table
        self._order: _Order | None = None
        self._held: dict[int, tuple[bytes, bytes, float]] = {}
        self._answers_until = 0.0
        self._following: Rekeying | None = None
        self._is_busy = False

    # In other threads.

    def on_start(self, writer: StoreWriter) -> None:
        context, topic = self.context, self._network.settings.mqtt.topic
        if context.radio:
            context.radio.on_downlink = lambda packet: self._post(self._hear, packet)
            self._subscribe(f"{topic}/collector/down/{context.name}", self._from_collector)
        else:
            self._subscribe(f"{topic}/+/up", self._from_rsu)
        if self._network.settings.mqtt.allow_send:
            self._subscribe(f"{context.topics.prefix}/send/+", self._from_user)
        self._worker = Worker("downlink", self._work, context.health)

    def on_history(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        # A folder may once have been a daemon's, and now be a collector's, or the other way round.
        is_collector = not self.context.radio
        records = [one for one in records if bool(one.rsu) == is_collector]
        reports = [one for one in reports if bool(one.record.rsu) == is_collector]
        learn = partial(self._engine.routes.learn, is_live=False)
        self._post(learn, records, reports, time.monotonic())

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        # With nothing under way they can wait for the next look, which spares the records' thread.
        self._heard.append((records, reports))
        if self._is_busy and self._worker:
            self._worker.wake()

    def on_network(self, network: Network) -> None:
        self._post(self._use, network)

    def on_rsus(self, troubles: Mapping[str, str | None]) -> None:
        self._rsus = set(troubles)

    def close(self) -> None:
        if self._worker:
            self._worker.stop()

    def _post(self, handler: Callable[..., object], *arguments: Any) -> None:
        self._events.append(partial(handler, *arguments))
        if self._worker:
            self._worker.wake()

    def _subscribe(self, topics: str, handler: Callable[[str, bytes], None]) -> None:
        def take(topic: str, payload: bytes, is_retained: bool) -> None:
            if is_retained:
                self.context.health.warn("downlink", f"ignored {printable(topic)}: it is retained")
            else:
                self._post(handler, topic, payload[:_MAX_BROKER_BYTES])

        self.context.topics.subscribe(topics, take)

    # In the worker.

    def _work(self, worker: Worker) -> None:
        health = self.context.health
        while not worker.is_stopping:
            try:
                with CommandTable(self._network.folder) as table, table.serving():
                    health.resolve("downlink", "commands are taken again")
                    self._serve(worker, table)
            except NceeError as error:
                health.report("downlink", f"{error}. No commands are taken meanwhile")
                self._engine.stop()  # `serving` settles their rows, once the table works again
                self._engine.finished.clear()
                self._order = None
                until = time.monotonic() + _RETRY_S
                while time.monotonic() < until and worker.idle(_POLL_S):
                    self._step()

    def _serve(self, worker: Worker, table: CommandTable) -> None:
        chores_at = 0.0
        while not worker.is_stopping:
            now = time.monotonic()
            if now >= chores_at:
                chores_at = now + _CHORES_S
                table.tidy(time.time())
                self._name_those_behind()
            self._add_asked(table)
            commands = table.take(time.time())
            self._step()  # first, so that a command meets all that is known
            for command in commands:
                self._begin(command)
            self._step()
            self._finish(table)
            now = time.monotonic()
            worker.idle(min(_POLL_S, self._engine.next_due - now, self._tuner.next_due(now) - now))
        unsent = self._engine.stop()
        self._finish(table)
        table.put_back(unsent)

    def _step(self) -> None:
        # In this order, no packet that was judged under a revoked key is taken in after the news.
        events = [self._events.popleft() for _ in range(len(self._events))]
        self._learn([self._heard.popleft() for _ in range(len(self._heard))])
        for event in events:
            event()
        now, radio = time.monotonic(), self.context.radio
        for frame in self._engine.due(now):
            self._send(frame)
        self._is_busy = bool(self._held) or self._engine.next_due < float("inf")
        if self._order:
            self._press(self._order, now)
        wanted = self._tuner.wanted(self._network, now)
        if radio and wanted != self._following:
            self._following = wanted
            radio.trial = tuned(self._network, wanted) if wanted else None

    def _begin(self, command: Command) -> None:
        now = time.monotonic()
        if command.kind != "tune":
            self._engine.submit(command, now)
            return
        # The command holds no keys. They are in the folder, which may not have been reloaded yet.
        rekeying = Secrets.load(self._network.folder / SECRETS_FILE).rekeying
        trial = TuningTrial(*json.loads(command.data)) if command.data else None
        if self._order:
            self._end(self._order)
        if self.context.radio:
            is_taken = self._tuner.obey(rekeying, trial, now)
            name = {self.context.name}
            silent, confirmed = (set(), name) if is_taken else (name, set[str]())
            self._end(_Order(command, rekeying, trial, now, silent, confirmed))
        else:
            self._order = _Order(command, _for_rsus(rekeying, trial), trial, now, set(self._rsus))

    def _finish(self, table: CommandTable) -> None:
        finished = list(self._engine.finished)
        if not finished:
            return
        self._engine.finished.clear()
        table.finish(finished)
        for command, result in finished:
            if command.kind == "message":
                name, why = self._network.name(command.node), result.detail and f": {result.detail}"
                _log.info("message to node %s: %s%s", name, result.outcome, why)
                if command.origin == "mqtt":
                    self._tell_user(str(command.node), command.data, result)

    def _use(self, network: Network) -> None:
        self._network, self._following = network, None
        self._engine.use(network)
        if self.context.radio and not self._tuner.wanted(network, time.monotonic()):
            self.context.radio.trial = None

    def _learn(self, batches: list[tuple[Sequence[Record], Sequence[Report]]]) -> None:
        now = time.monotonic()
        records = (record for batch, _ in batches for record in batch)
        heard = self._engine.learn(records, [one for _, batch in batches for one in batch], now)
        for leaf, (address, packet, until) in list(self._held.items()):
            if leaf in heard and now < until:
                self._send_for_collector(address, packet)
            if leaf in heard or now >= until:
                del self._held[leaf]

    def _hear(self, packet: bytes) -> None:
        now = time.monotonic()
        self._engine.hear(packet, now)
        if now < self._answers_until:
            self._publish_up(_FRAME + packet)

    def _send(self, frame: Outgoing) -> None:
        if self.context.radio:
            self.context.radio.send(frame.address, frame.payload)
        else:
            leaf = bytes([frame.leaf or 0])
            self._publish_down(frame.rsu, _FRAME + leaf + frame.address + frame.payload)

    def _name_those_behind(self) -> None:
        rekeying = self._network.secrets.rekeying
        if rekeying and rekeying.behind:
            names = ", ".join(map(self._network.name, sorted(rekeying.behind)))
            self.context.health.warn(
                "behind", f"left on earlier keys or another channel: {names}; run 'ncee push'"
            )

    # Messages from MQTT.

    def _from_user(self, topic: str, data: bytes) -> None:
        word = topic.rpartition("/")[2]
        try:
            if not self.context.topics.knows_retained:
                raise InputError("only MQTT 5 tells a retained message from a command")
            node = self._network.find_node(word)
            self._asked.append(message(self._network, node, data, None, "mqtt"))
        except InputError as error:
            self._tell_user(word, data[:128], Receipt("not delivered", str(error)))

    def _add_asked(self, table: CommandTable) -> None:
        asked, self._asked = self._asked, []
        for command in asked:
            try:
                table.add([command], time.time())
            except StoreError as error:
                self._tell_user(
                    str(command.node), command.data, Receipt("not delivered", str(error))
                )

    def _tell_user(self, node: str, data: bytes, result: Receipt) -> None:
        body = {
            "outcome": result.outcome,
            "detail": result.detail or None,
            "payload_hex": data.hex(),
        }
        self.context.topics.publish(f"{self.context.topics.prefix}/sent/{node}", json.dumps(body))

    # Between the collector and its RSUs.

    def _seal_for(self, direction: str, rsu: str) -> tuple[bytes, bytes]:
        return self._network.secrets.derive("collector", direction, rsu), b"M"

    def _publish_down(self, rsu: str, body: bytes) -> None:
        topic = f"{self.context.topics.prefix}/down/{rsu}"
        self.context.topics.publish(topic, seal(*self._seal_for("down", rsu), body))

    def _publish_up(self, body: bytes) -> None:
        sealed = seal(*self._seal_for("up", self.context.name), body)
        self.context.topics.publish(f"{self.context.topics.prefix}/up", sealed)

    def _from_collector(self, _: str, sealed: bytes) -> None:
        body = unseal(*self._seal_for("down", self.context.name), sealed)
        if body.startswith(_FRAME):
            leaf, address, packet = body[1], body[2:10], body[10:]
            self._send_for_collector(address, packet)
            if leaf:  # the way through the broker is longer than a leaf listens
                self._held[leaf] = address, packet, time.monotonic() + _HOLD_S
        elif body.startswith(_ORDER):
            id_, stored, trial = json.loads(body[1:])
            rekeying = stored and Rekeying.from_json(stored)
            try:
                if rekeying:
                    self._store(rekeying)
            except (NceeError, OSError) as error:
                self.context.health.warn("downlink", f"cannot take new keys: {error}")
                return
            if self._tuner.obey(rekeying, trial and TuningTrial(*trial), time.monotonic()):
                self._publish_up(_ORDER + id_.encode())
        else:
            self.context.health.warn(
                "downlink", "ignored a command that the collector did not seal"
            )

    def _store(self, rekeying: Rekeying) -> None:
        def newer(secrets: Secrets) -> Secrets:
            return (
                replace(secrets, rekeying=rekeying) if rekeying.serial > secrets.serial else secrets
            )

        self._network.with_secrets(newer)

    def _send_for_collector(self, address: bytes, packet: bytes) -> None:
        assert self.context.radio
        self._answers_until = time.monotonic() + _ANSWERS_S
        self.context.radio.send(address, packet)

    def _from_rsu(self, topic: str, sealed: bytes) -> None:
        rsu, order = topic.split("/")[-2], self._order
        body = unseal(*self._seal_for("up", rsu), sealed)
        if body.startswith(_FRAME):
            self._engine.hear(body[1:], time.monotonic())
        elif order and body == _ORDER + order.id.encode():
            order.silent.discard(rsu)
            order.confirmed.add(rsu)

    def _press(self, order: _Order, now: float) -> None:
        if not order.silent or now >= order.given_at + order.command.wait_s:
            self._end(order)
        elif now >= order.repeat_at:
            order.repeat_at, trial = now + _REPEAT_ORDER_S, order.trial
            if trial:
                trial = trial._replace(after_s=trial.after_s - (now - order.given_at))
            stored = order.rekeying and order.rekeying.to_json()
            body = json.dumps([order.id, stored, trial], separators=(",", ":"))
            for rsu in order.silent:
                self._publish_down(rsu, _ORDER + body.encode())

    def _end(self, order: _Order) -> None:
        self._order = None
        rsus = json.dumps([sorted(order.confirmed), sorted(order.silent)])
        self._engine.finished.append((order.command, Receipt("done", data=rsus.encode())))
