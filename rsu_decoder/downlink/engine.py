"""Carries commands to nodes, and finds out what became of each. No I/O, and no clock.

Three rules keep a command from running twice, and its outcome true:

1. A message is sealed once. Only those same bytes are ever sent again, and the node runs them only
   in the state that they were sealed for.
2. It is sealed only for a state that is the tag of our own last command, which held a nonce. So no
   other sender can make the same frame, and take its answer for their own.
3. "Not delivered" means that it was never sealed, or that another command has since run in its
   place. Where neither is known, the outcome is "unknown".

Each node has one command under way at a time. That is a generator, which yields each frame to
exchange, and is sent the answer, or None once its time is up.
"""

import json
import random
import struct
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from node_firmware import downlink, wire
from node_firmware.downlink import ANSWER, END_AT, ROUTE_AT, TAG_BYTES, seal, unseal
from rsu_decoder.common.words import count
from rsu_decoder.downlink.routes import RouteMap, SourceRoute
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.commands import Command, Receipt

_ADDRESS_BYTES = 4
_ANSWER_HEAD = TAG_BYTES + 1  # the state and the result
_LEAST_BODY = _ANSWER_HEAD + 4  # so that the first slice of a status holds the node's whole clock
_MAX_IN_FLIGHT = 3  # frames on their way, so that the readings keep most of the air
_ANSWER_S, _HOP_S = 0.1, 0.04  # how long an answer may take
_BROKER_S = 0.3  # more, through an RSU of the collector's
_QUICK_TRIES = 6  # before the pauses between tries grow
_LONGEST_PAUSE_S = 2.0
_MANY_TRIES = 100  # after which it is tried as seldom as a sleeping leaf, and every route afresh
LEAF_PAUSE_S = 10.0
_LISTEN_S = 0.2  # a leaf, after it has sent
_AWAKE_S = downlink.AWAKE_MS / 1000 - _LISTEN_S  # and after it has answered
_SETTLE_S = 5.0  # past its time, for a sealed message to arrive, and again to be cancelled
OVERTIME_S = 2 * _SETTLE_S

STATUS_HEAD = struct.Struct(">8sBf")
"""The node's state, the room for a command's body, and the age of the status in seconds."""

NO_DOWNLINK = "its firmware has no downlink, so it needs one last cable"


class Outgoing(NamedTuple):
    rsu: str
    address: bytes
    payload: bytes
    leaf: int | None
    """The destination, if it sleeps."""


class _Answer(NamedTuple):
    state: bytes
    result: int
    data: bytes


@dataclass
class _Exchange:
    sealed: bytes
    until: float
    answer_bytes: int
    due: float
    in_flight_until: float = 0.0
    tries: int = 0
    failed: list[SourceRoute] = field(default_factory=list)
    routes: dict[bytes, SourceRoute] = field(default_factory=dict)
    """The last one tried with each list of addresses, which is all that an answer brings back."""

    @property
    def tag(self) -> bytes:
        return self.sealed[:TAG_BYTES]


_Steps = Generator[_Exchange, _Answer | None, Receipt]


@dataclass
class _Task:
    command: Command
    until: float
    steps: _Steps | None = None
    exchange: _Exchange | None = None
    is_sealed: bool = False
    """A message that may have run."""


def body_room(network: Network, hops: int) -> int:
    """The bytes that a command or an answer can have on a route so long."""
    head = ROUTE_AT + _ADDRESS_BYTES * (hops - 1) + TAG_BYTES
    return network.settings.radio.frame_bytes - head


def reach(network: Network, body_bytes: int = _LEAST_BODY) -> int:
    """The most hops that leave room for this body."""
    return 1 + (body_room(network, 1) - max(body_bytes, _LEAST_BODY)) // _ADDRESS_BYTES


def pack_chain(frames: Iterable[bytes]) -> bytes:
    """The data of a "sealed" command."""
    return b"".join(bytes([len(frame)]) + frame for frame in frames)


def _unpack_chain(data: bytes) -> list[bytes]:
    frames = []
    while data:
        frames.append(data[1 : 1 + data[0]])
        data = data[1 + data[0] :]
    return frames


class DownlinkEngine:
    """`now` is monotonic. Call `due` by `next_due`, and after every other call."""

    def __init__(self, network: Network, urandom: Callable[[int], bytes], now: float) -> None:
        self.routes = RouteMap(network)
        self.finished: deque[tuple[Command, Receipt]] = deque()
        self._network, self._urandom = network, urandom
        self._jitter = random.Random(urandom(8))
        self._prefix = wire.escape(network.tag, wire.DOWNLINK)
        self._queues: dict[int, deque[_Task]] = {}
        self._states: dict[int, bytes] = {}
        self._hops: dict[int, int] = {}  # of the last answer
        self._awake_until: dict[int, float] = {}
        self._now = self._started = now

    @property
    def next_due(self) -> float:
        exchanges = self._exchanges().values()
        flights = sorted(one.in_flight_until for one in exchanges)
        free_at = flights[-_MAX_IN_FLIGHT] if len(flights) >= _MAX_IN_FLIGHT else 0
        times = (min(one.until, max(one.due, free_at)) for one in exchanges)
        return min(times, default=float("inf"))

    def use(self, network: Network) -> None:
        self._network = network
        self.routes.use(network)

    def submit(self, command: Command, now: float) -> None:
        self._now = now
        queue = self._queues.setdefault(command.node, deque())
        queue.append(_Task(command, now + command.wait_s))
        if len(queue) == 1:
            self._advance(command.node, None)

    def learn(self, records: Iterable[Record], reports: Sequence[Report], now: float) -> set[int]:
        """Take in live packets, and return their sources. A leaf that sent one is listening."""
        heard = self.routes.learn(records, reports, now, is_live=True)
        for node in heard.intersection(self._network.settings.node.leaves):
            self._keep_awake(node, now + _LISTEN_S)
            if node in self._queues and (exchange := self._queues[node][0].exchange):
                exchange.due, exchange.tries = now, 0
        return heard

    def hear(self, packet: bytes, now: float) -> None:
        """Any payload from the air. One that answers no frame under way is ignored."""
        self._now = now
        if not packet.startswith(self._prefix) or len(packet) <= END_AT or packet[END_AT] < ANSWER:
            return
        end = packet[END_AT] - ANSWER
        for node, exchange in self._exchanges().items():
            route = exchange.routes.get(packet[ROUTE_AT:end])
            if not route:
                continue
            plain = unseal(self._key(node), b"A" + exchange.tag, packet[end:])
            if len(plain) >= _ANSWER_HEAD:
                self.routes.confirm(route, now)
                self._hops[node] = len(route.nodes)
                self._states[node] = state = plain[:TAG_BYTES]
                self._keep_awake(node, now + _AWAKE_S)
                self._advance(node, _Answer(state, plain[TAG_BYTES], plain[_ANSWER_HEAD:]))
                return

    def due(self, now: float) -> list[Outgoing]:
        self._now = now
        for node, exchange in self._exchanges().items():
            if now >= exchange.until:
                self._advance(node, None)
        exchanges = self._exchanges()
        in_flight = sum(one.in_flight_until > now for one in exchanges.values())
        frames = []
        for node, exchange in sorted(exchanges.items(), key=lambda item: item[1].due):
            has_turn = in_flight < _MAX_IN_FLIGHT or self._is_about_to_sleep(node)
            if exchange.due <= now and has_turn and (frame := self._send(node, exchange)):
                frames.append(frame)
                in_flight += 1
        return frames

    def stop(self) -> list[Command]:
        """End all that may have run as "unknown". Returns the commands that can be taken again."""
        tasks = [task for queue in self._queues.values() for task in queue]
        self._queues.clear()
        unknown = Receipt("unknown", "the daemon stopped before the node answered")
        self.finished.extend((task.command, unknown) for task in tasks if task.is_sealed)
        return [task.command for task in tasks if not task.is_sealed]

    def _exchanges(self) -> dict[int, _Exchange]:
        return {
            node: queue[0].exchange for node, queue in self._queues.items() if queue[0].exchange
        }

    def _key(self, node: int) -> bytes:
        return self._network.secrets.message_key(node)

    def _keep_awake(self, node: int, until: float) -> None:
        self._awake_until[node] = max(until, self._awake_until.get(node, 0))

    def _is_about_to_sleep(self, node: int) -> bool:
        awake_s = self._awake_until.get(node, 0) - self._now
        return node in self._network.settings.node.leaves and 0 < awake_s < _AWAKE_S + 1

    def _advance(self, node: int, answer: _Answer | None) -> None:
        """Run the node's commands until one waits for an answer."""
        queue = self._queues[node]
        while queue:
            task = queue[0]
            task.steps = task.steps or self._run(task)
            try:
                task.exchange = task.steps.send(answer)
                return
            except StopIteration as end:
                self.finished.append((queue.popleft().command, end.value))
                answer = None
        del self._queues[node]

    def _send(self, node: int, exchange: _Exchange) -> Outgoing | None:
        now, is_leaf = self._now, node in self._network.settings.node.leaves
        is_asleep = is_leaf and now > self._awake_until.get(node, 0)
        body_bytes = max(len(exchange.sealed) - TAG_BYTES, exchange.answer_bytes)
        max_hops = reach(self._network, body_bytes)
        route = self.routes.choose(node, max_hops, () if is_asleep else exchange.failed, now)
        if not route:
            exchange.due = now + _LONGEST_PAUSE_S
            return None
        if not is_asleep:
            if len(exchange.failed) == _MANY_TRIES:
                exchange.failed.clear()
            exchange.failed.append(route)  # unless an answer ends the exchange first
        wait_s = _ANSWER_S + _HOP_S * len(route.nodes) + _BROKER_S * bool(route.rsu)
        exchange.in_flight_until = now + wait_s
        exchange.tries += 1
        pause_s = min(wait_s * max(0, exchange.tries - _QUICK_TRIES) / 2, _LONGEST_PAUSE_S)
        if exchange.tries > (1 if is_asleep else _MANY_TRIES):
            pause_s = LEAF_PAUSE_S
        exchange.due = now + wait_s * self._jitter.uniform(1, 1.3) + pause_s
        first, *rest = (self.routes.address(one) or b"" for one in route.nodes)
        addresses = b"".join(address[-_ADDRESS_BYTES:] for address in rest)
        exchange.routes[addresses] = route
        head = self._prefix + bytes([ROUTE_AT, ROUTE_AT + len(addresses)]) + addresses
        return Outgoing(route.rsu, first, head + exchange.sealed, node if is_leaf else None)

    def _run(self, task: _Task) -> _Steps:
        command = task.command
        if command.kind == "nodes":
            census = {"heard": self.routes.heard, "listened_s": self._now - self._started}
            return Receipt("done", data=json.dumps(census).encode())
        if self.routes.is_old(command.node):
            return Receipt("not delivered", NO_DOWNLINK)
        if self.routes.is_revoked(command.node):
            return Receipt("not delivered", "it is revoked")
        if self._now >= task.until:
            return Receipt("not delivered", "its time ran out behind earlier commands")
        run = {"message": self._message, "status": self._status, "sealed": self._chain}
        return (yield from run[command.kind](task))

    def _ask_frame(self, node: int, state: bytes, at: int, size: int, awake_s: int) -> bytes:
        body = struct.pack(">BBBH", downlink.ASK, at, size, awake_s) + self._urandom(8)
        return seal(self._key(node), b"C" + state, body)

    def _ask(
        self, task: _Task, at: int = 0, size: int = 0, awake_s: int = 0
    ) -> Generator[_Exchange, _Answer | None, _Answer | None]:
        """Leaves the node in a state of our making. A wrong guess at its state is corrected."""
        node = task.command.node
        while True:
            state = self._states.get(node) or self._urandom(TAG_BYTES)
            frame = self._ask_frame(node, state, at, size, awake_s)
            answer = yield _Exchange(frame, task.until, _ANSWER_HEAD + size, due=self._now)
            if answer is None or answer.state == frame[:TAG_BYTES]:
                return answer

    def _message(self, task: _Task) -> _Steps:
        node, data = task.command.node, task.command.data
        ready = yield from self._ask(task)
        if not ready:
            return self._silence(node)
        hops = self._hops[node]
        if len(data) > (most := body_room(self._network, hops) - 1):
            return Receipt("not delivered", f"at {count(hops, 'hop')} the most is {most} bytes")
        frame = seal(self._key(node), b"C" + ready.state, bytes([downlink.MESSAGE]) + data)
        task.is_sealed = True
        until = max(task.until, self._now + _SETTLE_S)
        answer = yield from self._deliver(frame, ready.state, until)
        if not answer:
            cancel = self._ask_frame(node, ready.state, 0, 0, 0)
            answer = yield from self._deliver(cancel, ready.state, self._now + _SETTLE_S)
            if answer and answer.state == cancel[:TAG_BYTES]:
                return Receipt("not delivered", "it did not arrive in time, and is cancelled")
        if not answer:
            return Receipt("unknown", "the node stopped answering after the message was sent")
        if answer.state != frame[:TAG_BYTES]:
            return Receipt("unknown", "the node restarted, or obeyed another sender, meanwhile")
        if answer.result == downlink.NO_HANDLER:
            return Receipt("failed", "its application has not called node.on_message")
        if answer.result != downlink.DONE:
            return Receipt("failed", "its application raised an exception")
        return Receipt("done")

    def _deliver(
        self, frame: bytes, state: bytes, until: float, answer_bytes: int = _ANSWER_HEAD
    ) -> Generator[_Exchange, _Answer | None, _Answer | None]:
        """The first answer in which the node has left `state`. A spoilt frame leaves it there."""
        exchange = _Exchange(frame, until, answer_bytes, due=self._now)
        while (answer := (yield exchange)) and answer.state == state:
            pass
        return answer

    def _status(self, task: _Task) -> _Steps:
        """The result's data: STATUS_HEAD, and then the node's status."""
        node, awake_s = task.command.node, int.from_bytes(task.command.data, "big")
        status, state, read_at = b"", None, 0.0
        while True:
            # One hop to spare, so that the route may change.
            hops = 1 + max(self.routes.hops(node), self._hops.get(node, 0))
            room = body_room(self._network, min(hops, reach(self._network)))
            size = room - _ANSWER_HEAD
            if state:
                frame = self._ask_frame(node, state, len(status), size, 0)
                answer = yield from self._deliver(frame, state, task.until, room)
                if answer and answer.state != frame[:TAG_BYTES]:  # the rest is another boot's
                    status, state = b"", None
                    continue
            else:
                answer = yield from self._ask(task, 0, size, awake_s)
                read_at = self._now
            if not answer:
                return self._silence(node)
            self._keep_awake(node, self._now + awake_s)
            status, state = status + answer.data, answer.state
            if len(answer.data) < size:
                head = STATUS_HEAD.pack(state, room, self._now - read_at)
                return Receipt("done", data=head + status)

    def _chain(self, task: _Task) -> _Steps:
        """Frames sealed elsewhere, each for the tag of the one before. A repeat does no harm."""
        start, *frames = _unpack_chain(task.command.data)
        states = [start, *(frame[:TAG_BYTES] for frame in frames)]
        done = 0
        while done < len(frames):
            until = self._now + task.command.wait_s  # for each frame, as a file may be long
            answer = yield from self._deliver(frames[done], states[done], until)
            if not answer:
                return Receipt("unknown", self._silence(task.command.node).detail)
            if answer.state not in states[done:]:
                return Receipt("unknown", "it restarted, or obeyed another sender, meanwhile")
            if answer.result != downlink.DONE:
                return Receipt("failed", "it could not write to its flash, which may be full")
            done = states.index(answer.state)
        return Receipt("done")

    def _silence(self, node: int) -> Receipt:
        network, routes = self._network, self.routes
        if routes.is_old(node):
            return Receipt("not delivered", NO_DOWNLINK)
        if not routes.address(node):
            detail = "its address is not known: it has sent no report, and is not in radios.json"
        elif obstacles := routes.obstacles(node):
            relays = ", ".join(map(network.name, obstacles))
            detail = f"no way was found round {relays}, which cannot pass commands on"
        elif node in routes.heard and routes.hops(node) > reach(network):
            detail = (
                f"it is {routes.hops(node)} hops away, and commands go up to {reach(network)} hops"
            )
        elif node in network.settings.node.leaves:
            detail = "it did not wake in time"
        else:
            detail = "it does not answer"
        return Receipt("not delivered", detail)
