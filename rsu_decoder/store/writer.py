"""Keeps records in the database, and rides out the times when it takes none.

The writer is in one of three states:

    OPEN     `keep` commits before it returns. A rescue may be bringing older rows in behind.
    WAITING  A commit failed, or there is no open file: the disk is full, another program holds a
             lock, or the file was moved away. Rows wait in memory, /health names "store", and
             every RETRY_S the file is opened, if need be, and they are tried again.
    CLOSED   After `close`.

Damage is no state of its own. It is noted wherever it shows. The next commit then sets the file
aside, opens a new one and goes on in it: see rescue.py.

Invariants:

- Rows are stored in the order given, and their ids only rise, also from one file to the next.
- The saved runs of packet ids cover exactly the stored rows, so they are saved only while no row
  waits. Rows that waited for a file to open are judged again by the ids that it knows.
- A cursor never passes a row that a rescue may still bring.
- One lock guards everything, and any thread may call. But `keep`, `keep_step`, `tidy` and `close`
  belong to the thread that uses `guard`, since they may open a file, which changes the guard.
"""

import math
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path

from rsu_decoder.common.clock import Clock, Step, step_text
from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.health import Health
from rsu_decoder.common.worker import Worker
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard, Run
from rsu_decoder.pipeline.report import Report, read_report
from rsu_decoder.store import database
from rsu_decoder.store.database import DamagedStoreError, StoreUnavailableError
from rsu_decoder.store.query import ALIVE_S, Cause, Outage
from rsu_decoder.store.rescue import Batch, Rescue, WholeFileCheck, gather_log, set_aside
from rsu_decoder.store.retention import Retention
from rsu_decoder.store.schema import Table
from rsu_decoder.store.store import Correction, Store, peek_guard

RETRY_S = 2.0
SYNC_S = 8.0
"""With the wait for `tidy`, a power cut costs 10 s. More syncs would wear a card out."""
MAX_WAITING = 20_000
"""Records: about 10 MB, and four hours of 14 nodes' readings."""

_MAX_WAITING_REPORTS = 2000
_MAX_WAITING_EVENTS = 1000  # steps of the clock, and outages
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
        self._afresh, self._durable, self._compact = afresh, durable, compact
        self._lock = threading.RLock()
        self._store: Store | None = None
        self._waiting = _WaitingRows(health)
        self._retention = Retention(health, clock)
        self._retry_at = self._synced_at = self._runs_at = -math.inf
        self._has_opened = self._is_closed = self._is_reported = False
        self._last_ids_before: dict[Table, int] = {}  # in a file that has left its place

        self._unsaved_runs: dict[tuple[int, int], Run | None] = {}
        self._saved_revocations: dict[int, int] | None = None
        self._rows_since_runs = 0
        self._cursors: dict[Table, int] = {}
        self._is_followed = self._has_moved_cursor = False
        self._corrections: dict[Table, list[Correction]] = {}
        self._outages: dict[tuple[Cause, str | None], Outage] = {}  # those that last

        self._damage: DamagedStoreError | None = None
        self._check: WholeFileCheck | None = None
        self._rescue: Rescue | None = None
        self._rescuer: Worker | None = None
        self._has_rescued = self._has_rescued_ids = False
        try:
            self._open()
            self._commit()
        except StoreUnavailableError as error:
            self._failed(error)
            with suppress(StoreError):
                if not afresh:
                    self.guard.absorb(peek_guard(path, window_s, clock))

    @property
    def has_large_pages(self) -> bool:
        return bool(self._store and self._store.page_size > database.SMALL_PAGE)

    # Storing.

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
            if self._store:
                self._commit()

    def begin_outage(self, cause: Cause, rsu: str | None = None) -> None:
        """Stored by the next `keep` or `tidy`. It does nothing while that outage lasts."""
        with self._lock:
            if (cause, rsu) not in self._outages:
                self._outages[cause, rsu] = Outage(self._clock.wall(), math.inf, rsu, cause)
                self._waiting.outages.append(self._outages[cause, rsu])

    def end_outage(self, cause: Cause, rsu: str | None = None) -> None:
        with self._lock:
            if outage := self._outages.pop((cause, rsu), None):
                self._waiting.outages.append(outage._replace(until=self._clock.wall()))

    @contextmanager
    def transaction(self) -> Iterator[Store]:
        """For a caller with a queue of its own: nothing waits here, and a failure is raised."""
        with self._lock:
            if not self._store or self._damage or not self._store.is_in_place:
                problem = self._health.problems.get("store")
                raise StoreUnavailableError(problem or f"{self._path} is not open")
            try:
                with self._store.transaction():
                    yield self._store
            except StoreError as error:
                self._failed(error)
                raise
            self._recovered()

    def tidy(self, keep_s: float) -> None:
        """Call about once a second. A `keep_s` of 0 keeps all."""
        with self._lock:
            self._commit()
            if not (store := self._store):
                return
            now = time.monotonic()
            is_expiry_due = self._retention.is_due(keep_s) and not self._rescue
            has_news = self._has_moved_cursor or not store.is_synced
            with self._surviving():
                if self._has_rescued_ids and not self._waiting:
                    self._sync(store, with_runs=True)
                    self.guard.absorb(store.guard(self._window_s))
                    self._has_rescued_ids = False
                if (
                    is_expiry_due  # the rows that it removes must be in the runs
                    or now >= self._runs_at + _RUNS_S
                    or self._rows_since_runs >= _RUNS_ROWS
                    or self.guard.revocations != self._saved_revocations
                ):
                    self._sync(store, with_runs=True)
                    store.checkpoint()  # so that a copy made without the log is not far behind
                elif now >= self._synced_at + (SYNC_S if has_news else ALIVE_S):
                    self._sync(store, with_runs=False)
            if is_expiry_due:  # on a full disk too: it makes room
                with self._surviving(), store.transaction() as connection:
                    self._retention.expire(connection, store.running, self._cursors)

    def close(self) -> None:
        """A rescue that is under way goes on at the next start."""
        with self._lock:
            for _ in range(2):  # the first commit may be the one that finds damage
                self._retry_at = 0.0
                self._commit()
            self._health.count({"store": len(self._waiting)})
            rescuer = self._rescuer
            if store := self._let_go():
                with closing(store), self._surviving():
                    self._sync(store, with_runs=True, is_closing=True)
            self._is_closed = True
            self._retention.log()
        if rescuer:
            rescuer.stop()

    # Reading.

    def latest(self, count: int) -> list[Record]:
        """The last `count`, and before them the newest of each node that is not among those."""
        return self._latest("records", count)

    def latest_reports(self, count: int) -> list[Report]:
        return list(map(read_report, self._latest("reports", count)))

    def time_corrections(self, table: Table) -> list[Correction]:
        """One for each stored step of the clock. It reads nothing from the disk."""
        return self._corrections.get(table, [])

    def follow(self) -> None:
        """Keep cursors for `undelivered`. New cursors start at the newest row."""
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

    def _latest(self, table: Table, count: int) -> list[Record]:
        with self._lock, self._surviving():
            if store := self._store:
                start = store.last_id(table) - count
                earlier = [row for row in store.newest(table) if row[0] <= start]
                return [record for _, record in earlier + self._after(store, start, count, table)]
        return []

    def _undelivered(self, table: Table, limit: int, after: int | None) -> list[tuple[int, Record]]:
        with self._lock, self._surviving():
            if self._store and table in self._cursors:
                start = self._cursors[table] if after is None else after
                rows = self._after(self._store, start, limit, table)
                if self._rescue:  # stop at a gap in the ids
                    places = takewhile(lambda at: rows[at][0] == start + 1 + at, range(len(rows)))
                    return [rows[at] for at in places]
                return rows
        return []

    def _after(
        self, store: Store, start: int, limit: int, table: Table
    ) -> list[tuple[int, Record]]:
        known = len(store.bad_ids[table])
        rows = store.after(start, limit, table)
        if skipped := len(store.bad_ids[table]) - known:
            self._health.count({"damaged_row": skipped})
        return rows

    # The way between the states.

    def _commit(self) -> None:
        if self._is_closed:
            return
        if self._store and not self._store.is_in_place:
            self._give_up_moved_file()
        if not self._damage:
            self._try_to_commit()
        if self._damage:
            if store := self._let_go():
                store.close()
                self._retry_at = 0.0
            self._try_to_commit()

    def _try_to_commit(self) -> None:
        if (self._waiting or not self._store) and time.monotonic() >= self._retry_at:
            self._retry_at = time.monotonic() + RETRY_S
            try:
                store = self._store or self._open()
                has_steps = self._waiting.has_steps
                self._waiting.commit(store)
                if has_steps:
                    self._corrections = store.time_corrections()
            except StoreError as error:
                self._failed(error)
            else:
                self._retry_at = 0.0
                self._recovered()

    def _give_up_moved_file(self) -> None:
        if store := self._let_go():
            with suppress(StoreError):
                store.hand_over()
        self._damage = None
        self._retry_at = time.monotonic() + RETRY_S  # a backup may still be on its way in
        self._failed(StoreError(f"{self._path} was deleted, moved or replaced"))

    def _let_go(self) -> Store | None:
        """Stop using the open file, if there is one, and give it to the caller to close."""
        store, self._store = self._store, None
        if store:
            self._last_ids_before, self._has_moved_cursor = store.last_ids, True
        if self._check:
            self._check.stop()
        if self._rescuer:
            self._rescuer.stop(0)  # not joined: it may be waiting for our lock
        self._check = self._rescue = self._rescuer = None
        return store

    def _open(self) -> Store:
        if not self._damage:
            try:
                return self._open_as_it_is()
            except DamagedStoreError as damage:
                self._damage = damage
        self._set_damaged_file_aside(self._damage)
        self._damage = None
        return self._open_as_it_is()

    def _open_as_it_is(self) -> Store:
        gather_log(self._path)
        compact, self._compact = self._compact, False
        store = Store(self._path, self._clock, durable=self._durable, compact=compact)
        rescue = None
        try:
            if self._afresh:
                store.clear()
            rescue = self._next_rescue(store)
            self._take_over(store)
        except BaseException:
            store.close()
            if rescue:
                rescue.close()
            raise
        self._store, self._rescue = store, rescue
        if rescue:
            self._rescuer = Worker("rescue", partial(self._rescue_all, store, rescue), self._health)
        with suppress(OSError, StoreError):  # a small file was checked as it opened
            if self._path.stat().st_size > database.SMALL_FILE_BYTES:
                self._check = WholeFileCheck(self._path, self._failed)
        return store

    def _take_over(self, store: Store) -> None:
        """Join what the file knows with what this process has learnt."""
        running, now = store.running, self._clock.wall()
        with store.transaction() as connection:
            for table, last_id in self._last_ids_before.items():
                store.continue_ids(table, last_id)
                store.last_ids[table] = max(store.last_ids[table], last_id)
            if not self._has_opened:
                stopped = Outage(now - running.stopped_s, now)
                query = "UPDATE outages SET until = max(since, ?) WHERE until IS NULL"
                connection.execute(query, (stopped.since,))
                if any(store.last_ids.values()) and not self._afresh:
                    store.put_outage(stopped)
        stored, self._corrections = store.guard(self._window_s), store.time_corrections()
        self._place_cursors(store)
        store.sync({})  # the clocks' readings, which the rows to come are measured by
        if running.step and not self._clock.stepped_s and not self._has_opened:
            self.keep_step(running.step)
        stored.stepped_s, self._saved_revocations = self._clock.stepped_s, stored.revocations
        if self.guard.revocations:
            stored.use_keys(self.guard.revocations)
        self._waiting.judge_again(stored)
        self._waiting.outages.extend(self._outages.values())
        self.guard.absorb(stored)
        self._unsaved_runs, self._last_ids_before = {}, {}
        self._has_opened, self._afresh, self._runs_at = True, False, -math.inf

    def _place_cursors(self, store: Store) -> None:
        if self._is_followed and not self._cursors:
            stored = store.cursors()
            for table, last_id in store.last_ids.items():
                # A cursor that was lost with the file starts again: a repeat is better than a gap.
                cursor = stored.get(_CURSORS[table], 0 if self._has_rescued else last_id)
                self._cursors[table] = min(cursor, last_id)
            self._has_moved_cursor = True
            store.sync(self._named_cursors())

    def _named_cursors(self) -> dict[str, int]:
        return {_CURSORS[table]: row_id for table, row_id in self._cursors.items()}

    def _sync(self, store: Store, *, with_runs: bool, is_closing: bool = False) -> None:
        self._synced_at, revocations, runs = time.monotonic(), self.guard.revocations, None
        if with_runs:
            self._runs_at, self._rows_since_runs = self._synced_at, 0
        if with_runs and not self._waiting:
            runs = self._unsaved_runs = self._unsaved_runs | self.guard.take_changes()
        cursors = self._named_cursors() if self._has_moved_cursor else {}
        store.sync(cursors, runs, revocations, is_closing=is_closing)
        self._has_moved_cursor = False
        if runs is not None:
            self._unsaved_runs, self._saved_revocations = {}, revocations
        self._recovered()

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._failed(error)

    def _failed(self, error: StoreError) -> None:
        if isinstance(error, DamagedStoreError):
            self._damage = error
            return
        self._is_reported = True
        waits = f"Records are still shown, and the last {MAX_WAITING:,} wait for it"
        self._health.report("store", str(error) if self._durable else f"{error}. {waits}")

    def _recovered(self) -> None:
        if self._is_reported and not self._waiting:
            self._is_reported = False
            self._health.resolve("store", f"{self._path} takes records again")

    # Rescue.

    def _set_damaged_file_aside(self, damage: DamagedStoreError) -> None:
        if not self._path.exists():  # another daemon on this folder has done so
            return
        kept = set_aside(self._path)
        if self._afresh:  # the last simulation's records were about to go anyway
            for file in (database.rescue_marker(kept), database.wal_of(kept), kept):
                file.unlink(missing_ok=True)
            return
        self._health.count({"damage": 1})
        self._health.warn(
            "damage",
            f"{self._path} was damaged ({damage.cause}), and is kept as {kept.name}. New records "
            "go into a new file, and the old ones follow as they are rescued",
        )

    def _next_rescue(self, store: Store) -> Rescue | None:
        """Small files are rescued here and now. Gives the first that needs the background."""
        for damaged in database.unfinished_rescues(self._path):
            self._has_rescued = True
            rescue = Rescue(damaged, store)
            if not rescue.is_read:
                return rescue
            with closing(rescue):
                self._health.warn("rescue", rescue.finish())
        return None

    def _rescue_all(self, store: Store, rescue: Rescue | None, worker: Worker) -> None:
        while rescue:
            with closing(rescue):
                if not self._finish_rescue(store, rescue, worker):
                    return
            with self._lock:
                rescue = None
                if self._store is store:
                    with self._surviving():
                        rescue = self._next_rescue(store)
                    self._rescue, self._has_rescued_ids = rescue, True

    def _finish_rescue(self, store: Store, rescue: Rescue, worker: Worker) -> bool:
        """False if it was stopped first."""
        batch: Batch | None = None
        pause_s, trouble = 0.0, None
        while worker.sleep(pause_s):
            try:
                rescue.check_room()
                batch = batch or rescue.read()
                with self._lock:
                    if self._store is not store:
                        break
                    rescue.keep(batch)
                    batch, pause_s = None, 0.001  # in which a record that waits gets the lock
                    if rescue.is_read:
                        self._health.warn("rescue", rescue.finish())
                        return True
            except DamagedStoreError as error:
                self._failed(error)
                break
            except StoreError as error:
                if trouble != str(error):
                    self._health.warn("rescue", f"the rescue of older records waits: {error}")
                pause_s, trouble = RETRY_S, str(error)
        return False


class _WaitingRows:
    """What the next commit is to store."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._records: deque[Record] = deque(maxlen=MAX_WAITING)
        self._reports: deque[Report] = deque(maxlen=_MAX_WAITING_REPORTS)
        self._steps: deque[tuple[Step, int, int]] = deque(maxlen=_MAX_WAITING_EVENTS)
        self._all_records = self._all_reports = 0  # ever; a step is kept with the counts before it
        self.outages: deque[Outage] = deque(maxlen=_MAX_WAITING_EVENTS)

    def __bool__(self) -> bool:
        return bool(self._records or self._reports or self._steps or self.outages)

    def __len__(self) -> int:
        return len(self._records) + len(self._reports)

    @property
    def has_steps(self) -> bool:
        return bool(self._steps)

    def add(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        wanted = len(self) + len(records) + len(reports)
        self._records.extend(records)
        self._reports.extend(reports)
        self._all_records += len(records)
        self._all_reports += len(reports)
        if dropped := wanted - len(self):
            self._health.count({"store": dropped})

    def add_step(self, step: Step) -> None:
        self._steps.append((step, self._all_records, self._all_reports))

    def judge_again(self, stored: RepeatGuard) -> None:
        """They were judged without the packet ids in a database that has only now opened."""

        def judged(record: Record) -> Record:
            verdict = record.fresh and stored.judge(record.source, record.seq, record.time)
            if verdict in (False, "fresh"):
                return record
            seal = "replay" if record.seal and verdict == "replay" else record.seal
            return replace(record, seal=seal, duplicate=True)

        self._records = deque(map(judged, self._records), MAX_WAITING)
        reports = (replace(one, record=judged(one.record)) for one in self._reports)
        self._reports = deque(reports, _MAX_WAITING_REPORTS)

    def commit(self, store: Store) -> None:
        if self._steps or self.outages:
            self._commit_with_events(store)
        else:
            store.add(self._records, self._reports)
        for queue in (self._records, self._reports, self._steps, self.outages):
            queue.clear()

    def _commit_with_events(self, store: Store) -> None:
        with store.transaction():
            for step, records, reports in self._steps:
                store.add_step(
                    step,
                    max(0, len(self._records) - (self._all_records - records)),
                    max(0, len(self._reports) - (self._all_reports - reports)),
                )
            for outage in self.outages:
                store.put_outage(outage)
            store.insert(self._records, self._reports)
