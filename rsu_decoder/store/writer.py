"""Keeps records in the database, and rides out the times when it takes none.

Any thread may read and move the cursors. All else is for the thread that uses `guard`.
"""

import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from rsu_decoder.common.clock import Clock, Step, step_text
from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.health import Health
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard, Run
from rsu_decoder.pipeline.report import Report, read_report
from rsu_decoder.store import seen_ids, waiting_rows
from rsu_decoder.store.database import SMALL_PAGE, DamagedStoreError, StoreUnavailableError
from rsu_decoder.store.repair import Repair
from rsu_decoder.store.retention import Retention
from rsu_decoder.store.schema import TABLES, Table
from rsu_decoder.store.store import Store

_RETRY_S = 2.0
_SYNC_S = 8.0  # with the wait for `tidy`, a power cut costs 10 s; more syncs would wear a card out
_RUNS_S, _RUNS_ROWS = 600.0, 50_000  # the runs are saved after either; a start reads the rows since
_CURSORS: dict[Table, str] = {"records": "mqtt", "reports": "mqtt-reports"}


class StoreWriter:
    """`durable` and `compact` are Store's. `afresh` empties the database."""

    def __init__(
        self,
        path: Path,
        health: Health,
        window_s: float,
        clock: Clock,
        *,
        afresh: bool = False,
        durable: bool = False,
        compact: bool = False,
    ) -> None:
        self.guard = RepeatGuard(window_s)
        self._path, self._health, self._window_s, self._clock = path, health, window_s, clock
        self._afresh, self._durable = afresh, durable
        self._lock = threading.RLock()
        self._store: Store | None = None
        self._waiting = waiting_rows.WaitingRows(health)
        self._retention, self._repair = Retention(health), Repair(path, health)
        self._runs: dict[tuple[int, int], Run | None] = {}
        self._cursors: dict[Table, int] = {}
        self._last_ids_before: dict[Table, int] = {}  # in a database that has left its place
        self._retry_at = self._sync_at = self._runs_at = 0.0
        self._rows_since_runs = 0
        self._is_followed = self._has_moved_cursor = self._is_closed = False
        try:
            try:
                self._open(compact)
            except DamagedStoreError as error:
                self._repair.begin(error)
                self._open()
        except StoreUnavailableError as error:
            self._failed(error)
            with suppress(StoreError):
                if not afresh:
                    self.guard.absorb(seen_ids.peek(path, window_s, clock))

    @property
    def has_large_pages(self) -> bool:
        return bool(self._store and self._store.page_size > SMALL_PAGE)

    def keep(self, records: Sequence[Record], reports: Sequence[Report] = ()) -> bool:
        """Whether they are committed. If not, they wait in memory."""
        with self._lock:
            self._waiting.add(records, reports)
            self._rows_since_runs += len(records)
            self._commit()
            return not self._waiting

    def keep_step(self, step: Step) -> None:
        """It came after all the records given so far."""
        self._health.count({"clock": 1})
        self._health.warn(
            "clock",
            f"{step_text(step.by_s)}; earlier records keep their times, and 'ncee log' marks the "
            "place. None expires because of it",
        )
        with self._lock:
            self._waiting.add_step(step)

    @contextmanager
    def transaction(self) -> Iterator[Store]:
        """For a caller with a queue of its own: nothing waits here, and a failure is raised."""
        with self._lock:
            self._commit()
            if not self._store:
                problem = self._health.problems.get("store")
                raise StoreUnavailableError(problem or f"{self._path} is closed")
            try:
                with self._store.transaction():
                    yield self._store
            except StoreError as error:
                self._failed(error)
                raise
            self._health.resolve("store", f"{self._path} takes records again")

    def tidy(self, keep_s: float) -> None:
        """Call about once a second. A `keep_s` of 0 keeps all."""
        with self._lock:
            self._commit()
            if not (store := self._store):
                return
            now, is_expiry_due = time.monotonic(), self._retention.is_due(keep_s)
            has_news = self._has_moved_cursor or not store.is_synced
            with self._surviving():
                # Before an expiry, since the rows that it removes must be in the runs.
                if is_expiry_due or now >= self._runs_at or self._rows_since_runs >= _RUNS_ROWS:
                    self._sync(store, with_runs=True)
                elif has_news and now >= self._sync_at:
                    self._sync(store, with_runs=False)
            with self._surviving():
                if is_expiry_due:  # on a full disk too: it makes room
                    self._retention.expire(store, keep_s, self._cursors)

    def latest(self, count: int) -> list[Record]:
        return self._latest("records", count)

    def latest_reports(self, count: int) -> list[Report]:
        return list(map(read_report, self._latest("reports", count)))

    def follow(self) -> None:
        """Keep cursors for `undelivered`. The first ever start after the last rows."""
        with self._lock, self._surviving():
            self._is_followed = True
            if self._store:
                self._place_cursors(self._store)

    def undelivered(self, limit: int, after: int | None = None) -> list[tuple[int, Record]]:
        """With their ids. `after` is an id to read past, in place of the cursor."""
        return self._undelivered("records", limit, after)

    def undelivered_reports(self, limit: int, after: int | None = None) -> list[tuple[int, Report]]:
        return [(key, read_report(one)) for key, one in self._undelivered("reports", limit, after)]

    def delivered(self, row_id: int, table: Table = "records") -> None:
        """Stored by the next sync."""
        with self._lock:
            self._cursors[table], self._has_moved_cursor = row_id, True

    def delivered_reports(self, row_id: int) -> None:
        self.delivered(row_id, "reports")

    def close(self) -> None:
        with self._lock:
            self._let_go_if_unfit()
            self._repair.finish()
            self._retry_at = 0.0
            self._commit()
            self._health.count({"store": len(self._waiting)})
            if self._store:
                with self._surviving():
                    self._sync(self._store, with_runs=True)
                self._store.close()
            self._store, self._is_closed = None, True
            self._repair.stop_checking()
            self._retention.log()

    def _latest(self, table: Table, count: int) -> list[Record]:
        with self._lock, self._surviving():
            if store := self._store:
                return [row for _, row in store.after(store.last_id(table) - count, count, table)]
        return []

    def _undelivered(self, table: Table, limit: int, after: int | None) -> list[tuple[int, Record]]:
        with self._lock, self._surviving():
            if self._store and table in self._cursors:
                start = self._cursors[table] if after is None else after
                return self._store.after(start, limit, table)
        return []

    def _open(self, compact: bool = False) -> Store:
        self._repair.check_done()
        store = Store(self._path, self._clock, durable=self._durable, compact=compact)
        try:
            if self._afresh:
                store.clear()
            store.take_over(self._last_ids_before)
            stored = store.guard(self._window_s)
            self._place_cursors(store)
            store.sync({})  # the clocks' readings, which the rows to come are measured by
        except BaseException:
            store.close()
            raise
        if store.running.step and not self._clock.stepped_s and not self._last_ids_before:
            self.keep_step(store.running.step)
        stored.stepped_s = self._clock.stepped_s
        self._waiting.judge_again(stored)
        self.guard.absorb(stored)
        self._store, self._runs, self._last_ids_before, self._afresh = store, {}, {}, False
        self._repair.start_checking()
        return store

    def _place_cursors(self, store: Store) -> None:
        if self._is_followed and not self._cursors:
            stored = store.cursors()
            start = 0 if self._repair.has_lost_cursors else None
            cursors = {
                table: stored.get(_CURSORS[table], store.last_id(table) if start is None else start)
                for table in TABLES
            }
            self._cursors, self._has_moved_cursor = cursors, True
            store.sync(self._named_cursors())

    def _named_cursors(self) -> dict[str, int]:
        return {_CURSORS[table]: row_id for table, row_id in self._cursors.items()}

    def _sync(self, store: Store, *, with_runs: bool) -> None:
        now = time.monotonic()
        self._sync_at = now + _SYNC_S
        if with_runs:
            self._runs_at, self._rows_since_runs = now + _RUNS_S, 0
        runs = None
        if with_runs and not self._waiting:
            runs = self._runs = self._runs | self.guard.take_changes()
        store.sync(self._named_cursors() if self._has_moved_cursor else {}, runs)
        self._has_moved_cursor = False
        if runs:
            self._runs = {}
        if not self._waiting:
            self._health.resolve("store", f"{self._path} takes records again")

    def _let_go_if_unfit(self) -> None:
        store, damage = self._store, self._repair.take_damage()
        has_left = store and not store.is_in_place
        if store and (has_left or damage):
            self._store, self._last_ids_before, self._has_moved_cursor = None, store.last_ids, True
            self._repair.stop_checking()
            with suppress(StoreError):
                store.hand_over() if has_left else store.close()
        if has_left:
            self._retry_at = time.monotonic() + _RETRY_S  # a backup may still be on its way in
            self._failed(StoreError(f"{self._path} was deleted, moved or replaced"))
        elif damage:
            self._retry_at = 0.0
            with self._surviving():
                self._repair.begin(damage)

    def _commit(self) -> None:
        if self._is_closed:
            return
        self._let_go_if_unfit()
        if (self._waiting or not self._store) and time.monotonic() >= self._retry_at:
            self._retry_at = time.monotonic() + _RETRY_S
            with self._surviving():
                self._waiting.commit(self._store or self._open())
                self._retry_at = 0.0
                self._health.resolve("store", f"{self._path} takes records again")

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._failed(error)

    def _failed(self, error: StoreError) -> None:
        if isinstance(error, DamagedStoreError):
            self._repair.note(error)
            return
        waits = f"Records are still shown, and the last {waiting_rows.MAX_WAITING:,} wait for it"
        self._health.report("store", str(error) if self._durable else f"{error}. {waits}")
