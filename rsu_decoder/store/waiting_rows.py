"""What is to be stored by the next commit."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from rsu_decoder.common.clock import Step
from rsu_decoder.common.health import Health
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.store import Store

MAX_WAITING = 20_000  # about 10 MB, and four hours of 14 nodes' readings
_MAX_REPORTS = 2000
_MAX_STEPS = 100


class WaitingRows:
    def __init__(self, health: Health) -> None:
        self._health = health
        self._records: deque[Record] = deque(maxlen=MAX_WAITING)
        self._reports: deque[Report] = deque(maxlen=_MAX_REPORTS)
        self._steps: deque[tuple[Step, int]] = deque(maxlen=_MAX_STEPS)
        self._added = 0  # records, ever; a step is kept with the count before it

    def __bool__(self) -> bool:
        return bool(self._records or self._reports or self._steps)

    def __len__(self) -> int:
        return len(self._records) + len(self._reports)

    def add(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        wanted = len(self) + len(records) + len(reports)
        self._records.extend(records)
        self._reports.extend(reports)
        self._added += len(records)
        self._health.count({"store": wanted - len(self)})

    def add_step(self, step: Step) -> None:
        self._steps.append((step, self._added))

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
        self._reports = deque(reports, _MAX_REPORTS)

    def commit(self, store: Store) -> None:
        with store.transaction():
            for step, before in self._steps:
                store.add_step(step, max(0, len(self._records) - (self._added - before)))
            store.insert(self._records, self._reports)
        for queue in (self._records, self._reports, self._steps):
            queue.clear()
