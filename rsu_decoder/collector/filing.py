"""Commits a batch of messages, with its verdicts and the ledger's part, as one transaction.

A message that does not fit the folder, such as one from a node that the folder lacks, goes into the
table `held`. That table is read again at each start and each reload, and what fits by then is filed
with the time at which it was first heard.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from rsu_decoder.collector.judge import CrossRsuJudge
from rsu_decoder.collector.ledger import Ledger, Sighting
from rsu_decoder.collector.messages import Arrival, MessageReader, SkippedError
from rsu_decoder.common.health import Health
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report, read_report
from rsu_decoder.store.rows import FRESH
from rsu_decoder.store.schema import TABLES
from rsu_decoder.store.store import Store
from rsu_decoder.store.writer import StoreWriter

MAX_HELD = 200_000  # about 100 MB: two hours of 255 nodes, or three weeks of one

_SIGHTINGS = 3_000_000  # over a day of 255 nodes; a copy that comes later than that is a replay
_HELD_AT_ONCE = 1000

Filed = tuple[list[Record], list[Report]]
"""What is new, to be shown."""


class Filing:
    """After a StoreError, nothing of the batch is kept."""

    def __init__(
        self, writer: StoreWriter, judge: CrossRsuJudge, health: Health | None = None
    ) -> None:
        self.held = self.taken_up = 0
        """Messages known not to fit, and those that the last rereading has filed."""
        self.held_for = ""
        """What the last of them had that the folder lacks."""
        self._writer, self._judge, self._health = writer, judge, health or Health()
        self._store: Store | None = None
        self._reread_after: int | None = 0

    @property
    def is_rereading(self) -> bool:
        return self._reread_after is not None

    def file(self, batch: Sequence[Arrival], now: float) -> Filed:
        if not batch:
            return [], []
        with self._transaction() as store:
            times = self._judge.times([arrival.heard for arrival in batch], now)
            timed = list(zip(batch, times, strict=True))
            filed = self._insert(store, [pair for pair in timed if not pair[0].misfit], now)
            misfits = [pair for pair in timed if pair[0].misfit]
            dropped = _hold(store, misfits) if misfits else 0
        if misfits:
            self.held, self.held_for = self.held + len(misfits), misfits[-1][0].misfit or ""
            self._health.count({"held": dropped})
        return filed

    def start_rereading(self) -> None:
        self._reread_after, self.taken_up = 0, 0

    def reread(
        self, reader: MessageReader, is_stranger: Callable[[Arrival], bool], now: float
    ) -> Filed:
        """The next few of the held messages."""
        fitting: list[tuple[Arrival, float]] = []
        done: list[tuple[int]] = []
        with self._transaction() as store:
            rows = store.connection.execute(
                "SELECT id, CAST(topic AS BLOB), CAST(payload AS BLOB), CAST(time AS REAL) "
                "FROM held WHERE id > ? ORDER BY id LIMIT ?",
                (self._reread_after, _HELD_AT_ONCE),
            ).fetchall()
            for key, topic, payload, time in rows:
                try:
                    arrival = reader.read((topic or b"").decode(errors="replace"), payload or b"")
                except SkippedError:
                    arrival = None
                if not isinstance(arrival, Arrival) or is_stranger(arrival):
                    self._health.count({"foreign_message": 1})
                elif arrival.misfit:
                    self.held_for = arrival.misfit
                    continue
                else:
                    fitting.append((arrival, time if time and 0 < time < now else now))
                done.append((key,))
            filed = self._insert(store, fitting, now)
            store.connection.executemany("DELETE FROM held WHERE id = ?", done)
            is_over = len(rows) < _HELD_AT_ONCE
            if is_over:
                (self.held,) = store.connection.execute("SELECT count(*) FROM held").fetchone()
        self._reread_after = None if is_over else rows[-1][0]
        self.taken_up += len(fitting)
        return filed

    @contextmanager
    def _transaction(self) -> Iterator[Store]:
        before, self._store = self._store, None
        with self._writer.transaction() as store:
            if store is not before:
                self._judge.ledger = ledger = Ledger(store.connection)
                if ledger.is_empty:
                    for table in TABLES:
                        ledger.restore(table)
            yield store
        self._store = store

    def _insert(self, store: Store, batch: Sequence[tuple[Arrival, float]], now: float) -> Filed:
        records: list[Record] = []
        reports: list[Report] = []
        verdicts = self._judge.verdicts([(one.heard, time) for one, time in batch], now)
        for (arrival, _), verdict in zip(batch, verdicts, strict=True):
            if verdict and arrival.is_report:
                reports.append(read_report(verdict.record))
            elif verdict:
                records.append(verdict.record)
        store.insert(records, reports)
        late = [verdict for verdict in verdicts if verdict and verdict.overturns]
        for _, copy in late:
            assert copy
            _mark_as_replay(store, copy)
        self._judge.ledger.expire(_SIGHTINGS)
        # The copy that it overturns has been shown as fresh, and a packet is counted once.
        shown = {id(verdict.record) for verdict in late}
        return [replace(r, duplicate=True) if id(r) in shown else r for r in records], reports


def _hold(store: Store, batch: Sequence[tuple[Arrival, float]]) -> int:
    """Returns how many of the oldest were dropped to make room."""
    rows = [(arrival.topic, arrival.body, time) for arrival, time in batch]
    store.connection.executemany("INSERT INTO held (topic, payload, time) VALUES (?, ?, ?)", rows)
    too_old = "DELETE FROM held WHERE id <= (SELECT max(id) FROM held) - ?"
    return store.connection.execute(too_old, (MAX_HELD,)).rowcount


def _mark_as_replay(store: Store, copy: Sighting) -> None:
    for table in TABLES:
        store.connection.execute(
            f"UPDATE {table} SET duplicate = 1, seal = CASE WHEN seal NOT NULL THEN 'replay' END "
            f"WHERE time = ? AND source = ? AND seq = ? AND rsu = ? AND {FRESH}",
            (copy.time, copy.source, copy.seq, copy.rsu),
        )
