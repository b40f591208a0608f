"""Keeps records in the database, and rides out the times when it takes none. For any thread."""

import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.health import Health
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard, Run
from rsu_decoder.store.database import StoreUnavailableError
from rsu_decoder.store.store import Store

_MAX_WAITING = 20_000  # about 10 MB, and four hours of 14 nodes' readings
_RETRY_S = 2.0
_SYNC_S = 10.0  # what a power cut can cost; syncing each commit would wear an SD card out
_CURSOR = "mqtt"


class StoreWriter:
    def __init__(
        self, path: Path, health: Health, window_s: float, now: float, *, afresh: bool = False
    ) -> None:
        self.guard = RepeatGuard(window_s)
        self._path, self._health = path, health
        self._lock = threading.RLock()
        self._store: Store | None = None
        self._waiting: deque[Record] = deque(maxlen=_MAX_WAITING)
        self._runs: dict[tuple[int, int], Run | None] = {}
        self._retry_at = 0.0
        self._sync_at = time.monotonic() + _SYNC_S
        self._cursor: int | None = None
        self._last_id_before = 0  # in a database that has left its place
        self._is_followed = self._is_closed = False
        try:
            store = self._open()
            if afresh:
                store.clear()
            self.guard = store.guard(window_s, now)
        except StoreUnavailableError as error:
            self._failed(error)

    def keep(self, records: Sequence[Record]) -> bool:
        """Whether they are committed. If not, they wait in memory."""
        with self._lock:
            self._health.count({"store": max(0, len(self._waiting) + len(records) - _MAX_WAITING)})
            self._waiting.extend(records)
            self._runs |= self.guard.take_changes()
            self._commit()
            return not self._waiting

    def tidy(self, expire_before: float | None) -> None:
        """Call about once a second."""
        with self._lock, self._surviving():
            self._commit()
            if self._store and expire_before is not None:  # on a full disk too: it makes room
                self._store.expire(expire_before)
            if self._store and time.monotonic() >= self._sync_at:
                self._sync_at = time.monotonic() + _SYNC_S
                self._store.sync()

    def latest(self, count: int) -> list[Record]:
        with self._lock, self._surviving():
            if store := self._store:
                return [record for _, record in store.after(store.last_id() - count, count)]
        return []

    def follow(self) -> None:
        """Keep a cursor for `undelivered`. The first one ever starts after the last record."""
        with self._lock, self._surviving():
            self._is_followed = True
            if self._store:
                self._open()

    def undelivered(self, limit: int) -> list[tuple[int, Record]]:
        with self._lock, self._surviving():
            if self._store and self._cursor is not None:
                return self._store.after(self._cursor, limit)
        return []

    def delivered(self, record_id: int) -> None:
        with self._lock, self._surviving():
            self._cursor = record_id
            if self._store and not self._waiting:
                self._store.set_cursor(_CURSOR, record_id)

    def close(self) -> None:
        with self._lock:
            self._let_go_if_moved()
            self._retry_at = 0.0
            self._commit()
            self._health.count({"store": len(self._waiting)})
            if self._store:
                self._store.close()
            self._store, self._is_closed = None, True

    def _open(self) -> Store:
        store = self._store = self._store or Store(self._path)
        if self._last_id_before:
            store.take_over(self._last_id_before)
            self._last_id_before = 0
        if self._is_followed and self._cursor is None:
            self._cursor = store.cursor(_CURSOR)
            if self._cursor is None:
                self._cursor = store.last_id()
                store.set_cursor(_CURSOR, self._cursor)
        return store

    def _let_go_if_moved(self) -> None:
        store = self._store
        if store and not store.is_in_place:
            self._store = None
            self._retry_at = time.monotonic() + _RETRY_S  # a backup may still be on its way in
            self._failed(StoreError(f"{self._path} was deleted, moved or replaced"))
            with self._surviving():
                self._last_id_before, runs = store.hand_over()
                self._runs = {(run.source, run.first): run for run in runs} | self._runs

    def _commit(self) -> None:
        self._let_go_if_moved()
        has_work = self._waiting or not self._store
        if has_work and not self._is_closed and time.monotonic() >= self._retry_at:
            self._retry_at = time.monotonic() + _RETRY_S
            with self._surviving():
                self._open().add(self._waiting, self._runs)
                self._waiting.clear()
                self._runs, self._retry_at = {}, 0.0
                self._health.resolve("store", f"{self._path} takes records again")

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._failed(error)

    def _failed(self, error: StoreError) -> None:
        self._health.report(
            "store", f"{error}. Records are still shown, and the last {_MAX_WAITING:,} wait for it"
        )
