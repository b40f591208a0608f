"""The findings of the last hour, and each node's liveness, for a running daemon."""

import threading
import time
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from rsu_decoder.blame.analysis import findings
from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.liveness import Liveness
from rsu_decoder.blame.packets import PacketLog
from rsu_decoder.blame.stored import outages_until_now, recall_liveness
from rsu_decoder.common.clock import Clock
from rsu_decoder.common.errors import InputError, StoreError
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.query import Filter, stored_records, stored_reports

WINDOW_S = 3600.0
_MARK_S = WINDOW_S / 100  # records leave the hour in steps of this
_PACKETS_A_NODE = 360  # its hour, at the default rate
_MAX_PACKETS = 30_000  # twenty minutes of 255 nodes
_MAX_REPORTS = 2000
_PAUSE_S = 2.0
_REST = 30  # times as long as the last look took
_MAX_PAUSE_S = 150.0


class RecentFindings:
    """One thread calls `add` and another `look`, so that no record waits for the analysis."""

    def __init__(
        self, network: Network, clock: Clock, database: Path, expected: Collection[int] = ()
    ) -> None:
        self.liveness = Liveness(network, clock.wall(), expected)
        self.pause_s = _PAUSE_S
        """How long to wait before the next look, so that blame takes a small share of a core."""
        self._clock, self._database = clock, database
        self._lock = threading.Lock()
        self._log = PacketLog()
        self._reports: deque[tuple[float, Report]] = deque(maxlen=_MAX_REPORTS)
        self._added = 0
        self._marks: deque[tuple[float, int]] = deque()  # a steady time, and `_added` before it
        self._seen: object = None

    @property
    def network(self) -> Network:
        return self.liveness.network

    @network.setter
    def network(self, network: Network) -> None:
        self.liveness.network = network

    def recall(self) -> None:
        """Start from the database's last hour. Call it once, before `add`."""
        now, steady = self._clock.wall(), self._clock.steady()
        hour = Filter(now - WINDOW_S, now + 1)
        records = list(stored_records(self._database, hour, self._room))
        reports = list(stored_reports(self._database, hour, _MAX_REPORTS))
        recall_liveness(self.liveness, self._database)
        self._read_outages()
        for mark, batch in groupby(records, lambda record: (record.time or now) // _MARK_S):
            self._keep(list(batch), (), steady - now + mark * _MARK_S)
        self._reports.extend((steady - now + (one.record.time or now), one) for one in reports)

    def add(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        self.liveness.add(records, reports)
        self._keep(records, reports, self._clock.steady())

    def shift(self, by_s: float) -> None:
        """The wall clock has stepped."""
        self.liveness.shift(by_s)

    def look(self) -> list[Finding] | None:
        """All findings that stand now; None if nothing has changed since the last look."""
        began, network = time.thread_time(), self.network
        self._read_outages()
        since = self._clock.steady() - WINDOW_S
        with self._lock:
            while self._marks and self._marks[0][0] < since:
                self._marks.popleft()
            recent = self._added - self._marks[0][1] if self._marks else 0
            reports = [report for at, report in self._reports if at >= since]
            state = self._added, recent, reports[:1], reports[-1:], network
            if state == self._seen:
                return None
            self._seen = state
            self._log.keep_last(min(recent, self._room))
            packets = self._log.packets()
        found = findings(packets, network, reports, self.liveness.outages)
        self.pause_s = min(max(_PAUSE_S, _REST * (time.thread_time() - began)), _MAX_PAUSE_S)
        return found

    @property
    def _room(self) -> int:
        return min(_MAX_PACKETS, _PACKETS_A_NODE * self.network.settings.nodes)

    def _read_outages(self) -> None:
        """While the database cannot be read, those that are known stay."""
        with suppress(StoreError, InputError):
            self.liveness.outages = outages_until_now(self._database)

    def _keep(self, records: Sequence[Record], reports: Sequence[Report], steady: float) -> None:
        with self._lock:
            if not self._marks or steady - self._marks[-1][0] >= _MARK_S:
                self._marks.append((steady, self._added))
            self._log.add(records, self.network)
            self._added += len(records)
            self._reports.extend((steady, report) for report in reports)
            if len(self._log) > 2 * self._room:
                self._log.keep_last(self._room)
