"""The daemon's pipeline behind each RSU, in virtual time, and the joining of what they give."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import BinaryIO

from rsu_decoder.collector.judge import CrossRsuJudge, Heard
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report
from rsu_decoder.pipeline.stream import StreamDecoder
from testbed.sim.medium import TracedFrame
from testbed.topology.model import rsu_name
from testbed.virtual_xbee.api_frames import receive_frame


class Pipelines:
    """Each RSU has a decoder and a clock of its own, and is given serial bytes and nothing else.

    With several, each record is then named, timed and judged again, as a collector does.
    """

    def __init__(
        self,
        network: Network,
        clocks_s: Sequence[float],
        guard: RepeatGuard | None = None,
        algorithm: str | None = None,
        list_size: int | None = None,
        capture: BinaryIO | None = None,
    ) -> None:
        self._clocks_s, self._capture = clocks_s, capture
        self._judge, self._rows = CrossRsuJudge(network.settings.rsu.duplicate_window_s), count(1)
        own_guard = None if clocks_s[1:] else guard
        self._decoders = [StreamDecoder(network, algorithm, list_size, own_guard) for _ in clocks_s]
        self._records: list[Record] = []
        self._reports: list[Report] = []

    def hear(self, rsu: int, frame: TracedFrame, time_s: float) -> None:
        data = receive_frame(frame.sender, frame.payload, frame.rssi_dbm, broadcast=frame.broadcast)
        if self._capture:
            self._capture.write(data)
        self._keep(rsu, self._decoders[rsu].feed(data, time_s + self._clocks_s[rsu]), time_s)

    def flush(self, time_s: float) -> None:
        for rsu, decoder in enumerate(self._decoders):
            self._keep(rsu, decoder.flush(time_s + self._clocks_s[rsu]), time_s)

    def take(self) -> tuple[list[Record], list[Report]]:
        """What has come since the last call."""
        taken = self._records, self._reports
        self._records, self._reports = [], []
        return taken

    def _keep(self, rsu: int, records: list[Record], time_s: float) -> None:
        reports = self._decoders[rsu].take_reports()
        if self._decoders[1:]:
            records = [self._joined(rsu, record, time_s) for record in records]
            reports = [replace(r, record=self._joined(rsu, r.record, time_s)) for r in reports]
        self._records += records
        self._reports += reports

    def _joined(self, rsu: int, record: Record, time_s: float) -> Record:
        heard = Heard(replace(record, rsu=rsu_name(rsu)), record.time, next(self._rows))
        (verdict,) = self._judge.judge([heard], time_s, is_prompt=True)
        return verdict.record if verdict else replace(heard.record, time=time_s, duplicate=True)
