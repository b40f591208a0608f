"""Tells fresh packets from duplicates and replays across RSUs. It reads no clock and opens nothing.

Of all the copies of a packet exactly one is fresh, in whatever order they come. Another is a
duplicate if any fair reading of the RSUs' clocks puts it within the window of that one, and else a
replay: a wrong clock must accuse nobody. A bad seal uses up no id, and no RSU's own suspicion of a
copy is lifted.
"""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rsu_decoder.collector.clocks import RsuClock
from rsu_decoder.collector.ledger import Ledger, Sighting, packet_key
from rsu_decoder.pipeline.record import Record


class Heard(NamedTuple):
    record: Record
    """As its RSU judged it, with `rsu` set and `time` by that RSU's clock."""
    sent: float | None = None
    """When it was published, by the same clock."""
    row: int | None = None
    """Its id in that RSU's database."""


class Verdict(NamedTuple):
    record: Record
    """To be stored, with its time by the collector's clock."""
    overturns: Sighting | None = None
    """A copy that was taken for fresh, and that this earlier one shows to be a replay."""


class CrossRsuJudge:
    def __init__(self, window_s: float, ledger: Ledger | None = None) -> None:
        self.window_s = window_s
        self.ledger = ledger or Ledger()
        self.clocks: dict[str, RsuClock] = defaultdict(RsuClock)

    def judge(
        self, batch: Sequence[Heard], now: float, *, is_prompt: bool = False
    ) -> list[Verdict | None]:
        """A verdict on each, or None for a message that has come before.

        `now` is their arrival. `is_prompt` says that none has waited at the broker.
        """
        for record, sent, _ in batch:
            stamp = record.time if sent is None else sent
            clock = self.clocks[record.rsu or ""]
            clock.observe(stamp or 0.0, now, is_prompt=is_prompt and sent is not None)
        sightings = [self._sighting(heard, now) for heard in batch]
        known = self.ledger.known([sighting.packet for sighting in sightings])
        verdicts: list[Verdict | None] = [None] * len(batch)
        unwritten: list[Sighting] = []
        for index in sorted(range(len(batch)), key=lambda index: self._latest(sightings[index])):
            record, sighting = batch[index].record, sightings[index]
            if sighting.time != record.time:
                record = replace(record, time=sighting.time)
            if sighting.packet in known:
                self.ledger.add(unwritten)
                unwritten.clear()
                verdict = self._judge_repeat(record, sighting, now)
            else:
                known.add(sighting.packet)
                verdict = Verdict(record)
            if verdict:
                verdicts[index], is_first = verdict, verdict.record.fresh
                unwritten.append(
                    sighting if is_first == sighting.is_first else sighting._replace(is_first=False)
                )
        self.ledger.add(unwritten)
        return verdicts

    def _sighting(self, heard: Heard, now: float) -> Sighting:
        record, rsu, stamp = heard.record, heard.record.rsu or "", heard.record.time or 0.0
        # The row is the surer mark, since an RSU may correct a record's time between two sends.
        mark = heard.row or (stamp, record.duplicate, record.seal, record.path, record.payload)
        digest = zlib.crc32(ascii((rsu, mark)).encode())
        time = self.clocks[rsu].corrected(stamp, now)
        return Sighting(
            packet_key(record.source, record.seq), record.fresh, digest, rsu, stamp, time
        )

    def _judge_repeat(self, record: Record, copy: Sighting, now: float) -> Verdict | None:
        if self.ledger.has(copy.packet, copy.digest):
            return None
        if record.seal in ("bad", "replay"):
            return Verdict(record)
        first = self.ledger.first(copy.packet)
        if first is None:
            return Verdict(as_replay(record) if self.ledger.has_expired(copy.packet) else record)
        if first.rsu == copy.rsu and record.duplicate:
            return Verdict(record)
        if (first.rsu, first.rsu_time) == (copy.rsu, copy.rsu_time):
            return None
        if self._may_be_duplicates(first, copy, now):
            return Verdict(replace(record, duplicate=True))
        if record.fresh and copy.time < first.time and self._latest(copy) < self._latest(first):
            self.ledger.demote(copy.packet)
            return Verdict(record, overturns=first)
        return Verdict(as_replay(record))

    def _may_be_duplicates(self, one: Sighting, other: Sighting, now: float) -> bool:
        gaps = [one.rsu_time - other.rsu_time]
        if one.rsu != other.rsu:
            earlier, later = sorted((one, other), key=self._latest)
            clock = self.clocks[later.rsu]
            apart_s = clock.latest(0) - self.clocks[earlier.rsu].latest(0)
            if abs(apart_s) > self.window_s and clock.is_in_doubt(now):
                return True
            # A stored time holds the offset of its day, and `_latest` today's.
            times = [(copy.time, self._latest(copy)) for copy in (one, other)]
            gaps += [a - b for a in times[0] for b in times[1]]
        return min(map(abs, gaps)) <= self.window_s

    def _latest(self, copy: Sighting) -> float:
        return self.clocks[copy.rsu].latest(copy.rsu_time)


def as_replay(record: Record) -> Record:
    """With no seals there is no telling a replay, and it is one more duplicate."""
    return replace(record, duplicate=True, seal=record.seal and "replay")
