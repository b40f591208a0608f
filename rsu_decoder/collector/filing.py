"""Judges a batch of deliveries and commits it, with the ledger's part, as one transaction."""

from collections.abc import Sequence
from dataclasses import replace

from rsu_decoder.collector.judge import CrossRsuJudge
from rsu_decoder.collector.ledger import Ledger, Sighting
from rsu_decoder.collector.messages import Delivery
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report, read_report
from rsu_decoder.store.rows import FRESH
from rsu_decoder.store.schema import TABLES
from rsu_decoder.store.store import Store
from rsu_decoder.store.writer import StoreWriter

_SIGHTINGS = 3_000_000  # over a day of 255 nodes; a copy that comes later than that is a replay


class Filing:
    def __init__(self, writer: StoreWriter, judge: CrossRsuJudge) -> None:
        self._writer, self._judge = writer, judge
        self._store: Store | None = None

    def file(self, batch: Sequence[Delivery], now: float) -> tuple[list[Record], list[Report]]:
        """What is new, to be shown. After a StoreError nothing of the batch is kept."""
        before, self._store = self._store, None
        records: list[Record] = []
        reports: list[Report] = []
        with self._writer.transaction() as store:
            if store is not before:
                self._judge.ledger = _ledger_in(store)
            verdicts = self._judge.judge([delivery.heard for delivery in batch], now)
            for delivery, verdict in zip(batch, verdicts, strict=True):
                if verdict and delivery.is_report:
                    reports.append(read_report(verdict.record))
                elif verdict:
                    records.append(verdict.record)
            store.insert(records, reports)
            late = [verdict for verdict in verdicts if verdict and verdict.overturns]
            for _, copy in late:
                assert copy
                _mark_as_replay(store, copy)
            self._judge.ledger.expire(_SIGHTINGS)
        self._store = store
        # The copy that it overturns has been shown as fresh, and a packet is counted once.
        shown = {id(verdict.record) for verdict in late}
        return [replace(r, duplicate=True) if id(r) in shown else r for r in records], reports


def _ledger_in(store: Store) -> Ledger:
    ledger = Ledger(store.connection)
    if ledger.is_empty:
        for table in TABLES:
            ledger.restore(table)
    return ledger


def _mark_as_replay(store: Store, copy: Sighting) -> None:
    for table in TABLES:
        store.connection.execute(
            f"UPDATE {table} SET duplicate = 1, seal = CASE WHEN seal NOT NULL THEN 'replay' END "
            f"WHERE time = ? AND source = ? AND seq = ? AND rsu = ? AND {FRESH}",
            (copy.time, copy.source, copy.seq, copy.rsu),
        )
