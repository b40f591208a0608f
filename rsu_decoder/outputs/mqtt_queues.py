"""What waits for the broker. A queue gives its first messages, and drops them once accepted."""

import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Generic, Protocol, TypeVar

from rsu_decoder.outputs.mqtt_connection import Message

T = TypeVar("T")

_MAX_UNSTORED = 10_000  # held here while the database takes nothing
_MAX_REWINDS = 3  # with no progress: on a link that keeps breaking, the rest must get its turn


class Queue(Protocol):
    def peek(self, limit: int) -> list[Message]: ...

    def accept(self, count: int) -> None:
        """The broker has confirmed the first `count` of the last `peek`."""


class StoredQueue(Generic[T]):
    """The rows past a cursor in the database.

    Mosquitto confirms a message long before it saves it. So the cursor passes a row only when the
    broker has outlived its confirmation by `resend_s`, and a broken connection goes back to it.
    """

    def __init__(
        self,
        read: Callable[[int, int | None], list[tuple[int, T]]],
        move_cursor: Callable[[int], None],
        message: Callable[[T, int], Message],
        resend_s: float,
    ) -> None:
        self._read, self._move_cursor, self._message = read, move_cursor, message
        self._resend_s = resend_s
        self._peeked: list[int] = []
        self._confirmed: int | None = None
        self._unsettled: deque[tuple[int, int]] = deque()  # by which second, and up to which row
        self._rewinds = 0

    def peek(self, limit: int) -> list[Message]:
        rows = self._read(limit, self._confirmed)
        self._peeked = [row for row, _ in rows]
        return [self._message(item, row) for row, item in rows]

    def accept(self, count: int) -> None:
        if count:
            self._confirmed, second = self._peeked[count - 1], int(time.monotonic()) + 1
            if self._unsettled and self._unsettled[-1][0] == second:
                self._unsettled.pop()
            self._unsettled.append((second, self._confirmed))

    def settle(self, alive_at: float = float("inf")) -> None:
        """The broker was alive at this time. With none, take its word for everything."""
        last, due = None, alive_at - self._resend_s if self._resend_s else float("inf")
        while self._unsettled and self._unsettled[0][0] <= due:
            _, last = self._unsettled.popleft()
        if last is not None:
            self._move_cursor(last)
            self._rewinds = 0

    def rewind(self) -> None:
        self._rewinds += bool(self._unsettled)
        if self._rewinds > _MAX_REWINDS or not self._resend_s:
            self.settle()
        self._unsettled.clear()
        self._confirmed = None


class UnstoredQueue(Generic[T]):
    """What the database could not take. One thread puts while another takes."""

    def __init__(self, message: Callable[[T], Message]) -> None:
        self._message = message
        self._lock = threading.Lock()
        self._items: deque[T] = deque()

    def put(self, items: Sequence[T]) -> int:
        """Gives the number for which there was no room."""
        with self._lock:
            room = _MAX_UNSTORED - len(self._items)
            self._items.extend(items[:room])
        return len(items[room:])

    def peek(self, limit: int) -> list[Message]:
        with self._lock:
            return list(map(self._message, islice(self._items, limit)))

    def accept(self, count: int) -> None:
        with self._lock:
            for _ in range(count):
                self._items.popleft()


class RetainedState:
    """A topic of which only the latest value matters. Any thread may set `body`."""

    def __init__(self, topic: str, body: str | None = None) -> None:
        self.topic, self.body = topic, body
        self._peeked: str | None = None
        self._accepted: str | None = None

    def peek(self, limit: int) -> list[Message]:
        body = self._peeked = self.body
        return [] if body in (None, self._accepted) else [Message(self.topic, body or "", True)]

    def accept(self, count: int) -> None:
        if count:
            self._accepted = self._peeked

    def rewind(self) -> None:
        self._accepted = None


class Topics:
    """Retained topics and subscriptions, for outputs that share the one connection. Any thread.

    Everything is sent again, and subscribed to again, on each new connection.
    """

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        """Such as "ncee/north". `PREFIX/status` is "online" or "offline", with a last will."""
        self.subscriptions: dict[str, Callable[[str, bytes, bool], None]] = {}
        self.wake: Callable[[], None] = lambda: None
        self._lock = threading.Lock()
        self._bodies: dict[str, str] = {}
        self._unsent: dict[str, str] = {}
        self._peeked: list[Message] = []

    def retain(self, topic: str, body: str) -> None:
        """Only the latest body is sent, and only if it has changed. "" removes the topic."""
        with self._lock:
            if self._bodies.get(topic) == body:
                return
            self._bodies[topic] = self._unsent[topic] = body
        self.wake()

    def resend(self, prefix: str = "") -> None:
        """Send again every retained topic that starts so."""
        with self._lock:
            self._unsent |= {t: body for t, body in self._bodies.items() if t.startswith(prefix)}
        self.wake()

    def subscribe(self, topics: str, callback: Callable[[str, bytes, bool], None]) -> None:
        """`callback(topic, payload, is_retained)` runs in the connection's thread."""
        self.subscriptions = self.subscriptions | {topics: callback}
        self.wake()

    def peek(self, limit: int) -> list[Message]:
        with self._lock:
            self._peeked = [Message(*item, True) for item in islice(self._unsent.items(), limit)]
        return self._peeked

    def accept(self, count: int) -> None:
        with self._lock:
            for topic, body, _ in self._peeked[:count]:
                if self._unsent.get(topic) == body:
                    del self._unsent[topic]
