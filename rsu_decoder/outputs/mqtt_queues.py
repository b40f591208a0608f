"""What waits for the broker: rows in the database, messages in memory, and retained topics."""

import json
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from rsu_decoder.common.files import replace_file
from rsu_decoder.outputs.mqtt_connection import Message

T = TypeVar("T")

MAX_IN_MEMORY = 10_000

_ROWS_AT_ONCE = 200
_MAX_OUTBOX = 1000
_MAX_REWINDS = 3  # with no progress: on a link that keeps breaking, the rest must get its turn


class Queue(Protocol):
    """A message is taken, and stays in the queue until it is confirmed. Both go in order."""

    def take(self) -> Message | None: ...

    def confirm(self, *, is_sent: bool) -> None:
        """The oldest taken message is done with. If not `is_sent`, it was too large."""

    def put_back(self) -> None:
        """Every taken message that is not confirmed will be taken again."""


class StoredQueue(Generic[T]):
    """The rows past a cursor in the database.

    Mosquitto confirms a message long before it saves it. So the cursor passes a row only when the
    broker has outlived its confirmation by `resend_s`, and a broken connection goes back to there.
    """

    def __init__(
        self,
        read: Callable[[int, int | None], list[tuple[int, T]]],
        move_cursor: Callable[[int], None],
        message: Callable[[T, int], Message],
        resend_s: float,
        on_too_large: Callable[[int], None],
    ) -> None:
        self.may_have_rows = True
        """Any thread sets it when the database has grown."""
        self._read, self._move_cursor, self._message = read, move_cursor, message
        self._resend_s, self._on_too_large = resend_s, on_too_large
        self._ready: deque[tuple[int, T]] = deque()
        self._taken: deque[int] = deque()
        # How far each stage has come, as a row's id. None stands for the cursor.
        self._last_read: int | None = None
        self._confirmed: int | None = None
        self._settled: int | None = None
        self._unsettled: deque[tuple[int, int]] = deque()  # by which second, and up to which row
        self._rewinds = 0

    def take(self) -> Message | None:
        if not self._ready and self.may_have_rows:
            self.may_have_rows = False
            if rows := self._read(_ROWS_AT_ONCE, self._last_read):
                self._ready, self._last_read = deque(rows), rows[-1][0]
            if len(rows) == _ROWS_AT_ONCE:
                self.may_have_rows = True
        if not self._ready:
            return None
        row, item = self._ready.popleft()
        self._taken.append(row)
        return self._message(item, row)

    def confirm(self, *, is_sent: bool) -> None:
        self._confirmed, second = self._taken.popleft(), int(time.monotonic()) + 1
        if not is_sent:
            self._on_too_large(self._confirmed)
        if self._unsettled and self._unsettled[-1][0] == second:
            self._unsettled.pop()
        self._unsettled.append((second, self._confirmed))

    def put_back(self) -> None:
        self._ready.clear()
        self._taken.clear()
        self._last_read, self.may_have_rows = self._confirmed, True

    def settle(self, alive_at: float = math.inf) -> None:
        """The broker was alive at this time. With none, take its word for everything."""
        last, due = None, alive_at - self._resend_s if self._resend_s else math.inf
        while self._unsettled and self._unsettled[0][0] <= due:
            _, last = self._unsettled.popleft()
        if last is not None:
            self._move_cursor(last)
            self._settled, self._rewinds = last, 0

    def rewind(self) -> None:
        """The connection has broken, and the broker may have lost what it confirmed lately."""
        self._rewinds += bool(self._unsettled)
        if self._rewinds > _MAX_REWINDS or not self._resend_s:
            self.settle()
        self._unsettled.clear()
        self._confirmed = self._settled
        self.put_back()


class OversizedRows:
    """The rows that did not fit the broker's limit, remembered in a file until the limit rises.

    For each table it keeps one span, from the first such row to the last.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.limit = 0
        """The packet size that they did not fit."""
        self.spans: dict[str, tuple[int, int]] = {}
        self._saved: object = None
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            stored = json.loads(path.read_bytes())
            spans = {table: (int(a), int(b)) for table, (a, b) in stored["rows"].items()}
            self.limit, self.spans, self._saved = int(stored["limit"]), spans, stored

    def add(self, table: str, row: int, limit: int) -> None:
        first, last = self.spans.get(table, (row, row))
        self.limit, self.spans[table] = limit, (min(first, row), max(last, row))

    def remove_up_to(self, table: str, row: int) -> None:
        first, last = self.spans.pop(table, (0, 0))
        if row < last:
            self.spans[table] = max(first, row + 1), last

    def save(self) -> None:
        rows = {table: list(span) for table, span in self.spans.items()}
        wanted = {"limit": self.limit, "rows": rows} if rows else None
        if wanted != self._saved:
            with suppress(OSError):
                if wanted:
                    replace_file(self.path, f"{json.dumps(wanted)}\n".encode())
                else:
                    self.path.unlink(missing_ok=True)
                self._saved = wanted


class MemoryQueue:
    """One thread may put while another takes. `on_drop` is told how many are lost."""

    def __init__(self, on_drop: Callable[[int], None]) -> None:
        self._on_drop = on_drop
        self._ready: deque[Message] = deque()
        self._taken: deque[Message] = deque()

    def __len__(self) -> int:
        return len(self._ready)

    def put(self, messages: Iterable[Message]) -> None:
        for message in messages:
            if len(self._ready) < MAX_IN_MEMORY:
                self._ready.append(message)
            else:
                self._on_drop(1)

    def take(self) -> Message | None:
        if not self._ready:
            return None
        self._taken.append(self._ready.popleft())
        return self._taken[-1]

    def confirm(self, *, is_sent: bool) -> None:
        self._taken.popleft()
        if not is_sent:
            self._on_drop(1)

    def put_back(self) -> None:
        self._ready.extendleft(reversed(self._taken))
        self._taken.clear()

    def close(self) -> None:
        self._on_drop(len(self._ready) + len(self._taken))


class Topics:
    """What other outputs may do on the one connection, from any thread.

    Retained topics are sent again, and subscriptions made again, on each new connection.
    """

    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        """Such as "ncee/north". `PREFIX/status` is "online" or "offline", with a last will."""
        self.subscriptions: dict[str, Callable[[str, bytes, bool], None]] = {}
        self.knows_retained = False
        """Whether a callback gets each message at most once, and can tell every retained one."""
        self.outbox: deque[Message] = deque(maxlen=_MAX_OUTBOX)
        self.wake: Callable[[], None] = lambda: None
        self._lock = threading.Lock()
        self._bodies: dict[str, str] = {}
        self._unsent: dict[str, None] = {}
        self._taken: deque[str] = deque()

    def retain(self, topic: str, body: str) -> None:
        """Only the latest body is sent, and only if it has changed. "" removes the topic."""
        with self._lock:
            if self._bodies.get(topic) == body:
                return
            self._bodies[topic], self._unsent[topic] = body, None
        self.wake()

    def publish(self, topic: str, body: bytes | str) -> None:
        """At most once, ahead of all that waits. It is dropped while there is no connection."""
        self.outbox.append(Message(topic, body))
        self.wake()

    def resend(self, prefix: str = "") -> None:
        """Send again every retained topic that starts so."""
        with self._lock:
            self._unsent |= {topic: None for topic in self._bodies if topic.startswith(prefix)}
        self.wake()

    def subscribe(self, topics: str, callback: Callable[[str, bytes, bool], None]) -> None:
        """`callback(topic, payload, is_retained)` runs in the connection's thread."""
        self.subscriptions = self.subscriptions | {topics: callback}
        self.wake()

    def take(self) -> Message | None:
        if not self._unsent:
            return None
        with self._lock:
            topic = next(iter(self._unsent))
            del self._unsent[topic]
            self._taken.append(topic)
            return Message(topic, self._bodies[topic], retain=True)

    def confirm(self, *, is_sent: bool) -> None:
        self._taken.popleft()

    def put_back(self) -> None:
        """At the end, so that a topic that is refused does not keep the others waiting for good."""
        with self._lock:
            self._unsent |= dict.fromkeys(self._taken)
        self._taken.clear()
