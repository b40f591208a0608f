"""Tells fresh packets from duplicates and replays across RSUs. It reads no clock and opens nothing.

Of all the copies of a packet exactly one is fresh, in whatever order they come. Another is a
duplicate if any fair reading of the RSUs' clocks puts it within the window of that one, and else a
replay: a wrong clock must accuse nobody. A bad seal uses up no id, and a copy that its own RSU took
for a duplicate or a replay never becomes fresh.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from rsu_decoder.collector.ledger import Ledger, Sighting, packet_key
from rsu_decoder.common.clock import MIN_STEP_S
from rsu_decoder.pipeline.record import Record

_JITTER_S = 1.0  # of a message that waited nowhere
_STEADY_S = 5.0
_AGREE_S = 5.0  # clocks this close are taken to agree, so that times stay as the RSU gave them


class Heard(NamedTuple):
    record: Record
    """As its RSU judged it, with `rsu` set and `time` by that RSU's clock."""
    sent: float | None = None
    """When it was published, by the same clock."""
    row: int | None = None
    """Its id in that RSU's database."""
    stepped_s: float | None = None
    """The sum of that clock's steps since the daemon started, if there has been one."""


class Verdict(NamedTuple):
    record: Record
    """To be stored, with its time by the collector's clock."""
    overturns: Sighting | None = None
    """A copy that was taken for fresh, and that this earlier one shows to be a replay."""


class RsuClock:
    """How an RSU's clock stands to the collector's, worked out from when its messages arrive.

    A message's delay is its arrival by our clock less its stamp by the RSU's: the difference of the
    clocks, plus however long it waited. So the least delay bounds the difference. It *is* the
    difference once delays hold steady, since a backlog drains faster than time passes.
    """

    def __init__(self) -> None:
        self.behind_s: float | None = None
        """At most this far behind ours; exactly, if it is settled."""
        self.is_settled = False
        self._steady: tuple[float, float] | None = None  # since when, and what delay
        self._shrunk_at = -math.inf
        self._stepped_s = 0.0

    def has_stepped(self, stamp: float, now: float, stepped_s: float | None) -> bool:
        """Whether this message is the first since a step: it says so, or the clock is now right."""
        if self.behind_s is None or self._steady is None:
            return False
        if stepped_s is not None and abs(stepped_s - self._stepped_s) >= MIN_STEP_S:
            return True
        was_prompt = self.is_settled and abs(self._steady[1] - self.behind_s) <= _JITTER_S
        return was_prompt and abs(self.behind_s) > _AGREE_S and abs(now - stamp) <= _JITTER_S

    def observe(
        self, stamp: float, now: float, stepped_s: float | None = None, *, is_prompt: bool = False
    ) -> None:
        """`is_prompt` says that the message cannot have waited anywhere."""
        delay_s = now - stamp
        if self.has_stepped(stamp, now, stepped_s):
            expected_s = (self.behind_s or 0.0) - ((stepped_s or 0.0) - self._stepped_s)
            self.is_settled &= abs(delay_s - expected_s) <= _JITTER_S
            self.behind_s = self._steady = None
        self._stepped_s = stepped_s or 0.0
        if self.behind_s is not None and delay_s < self.behind_s - _JITTER_S:
            self._shrunk_at = now
        if self.behind_s is None or delay_s < self.behind_s:
            self.behind_s = delay_s
        self.is_settled |= is_prompt or abs(delay_s) <= _JITTER_S
        if self._steady is None or abs(delay_s - self._steady[1]) > _JITTER_S:
            self._steady = now, delay_s
        elif now - self._steady[0] >= _STEADY_S:  # also how an untold step back is followed
            self.behind_s, self.is_settled = min(delay_s, self._steady[1]), True
            self._steady = now, delay_s

    def follow_own_step(self, by_s: float) -> None:
        """The collector's clock has stepped."""
        if self.behind_s is not None and self._steady:
            self.behind_s += by_s
            self._steady = self._steady[0] + by_s, self._steady[1] + by_s
            self._shrunk_at += by_s

    def latest(self, stamp: float) -> float:
        """The latest that this moment can have been, by our clock."""
        return stamp + (self.behind_s or 0.0)

    def corrected(self, stamp: float, now: float) -> float:
        """The time to store. An RSU is believed until it is shown to be wrong."""
        behind_s = self.behind_s or 0.0
        if behind_s < -_AGREE_S or (behind_s > _AGREE_S and self.is_settled):
            stamp += behind_s
        return now if stamp > now + _AGREE_S else max(stamp, 0.0)

    def is_in_doubt(self, now: float) -> bool:
        """Its first messages are a backlog, still draining: `latest` may be far too late."""
        return not self.is_settled and now - self._shrunk_at < _STEADY_S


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
        times = self.times(batch, now, is_prompt=is_prompt)
        return self.verdicts(list(zip(batch, times, strict=True)), now)

    def times(self, batch: Sequence[Heard], now: float, *, is_prompt: bool = False) -> list[float]:
        """Learn from each what its RSU's clock reads, and give its time by ours."""
        times: list[float] = []

        def correct_up_to(end: int) -> None:
            for heard in batch[len(times) : end]:
                clock = self.clocks[heard.record.rsu or ""]
                times.append(clock.corrected(heard.record.time or 0.0, now))

        for index, (record, sent, _, stepped_s) in enumerate(batch):
            stamp, clock = (
                (record.time or 0.0) if sent is None else sent,
                self.clocks[record.rsu or ""],
            )
            if clock.has_stepped(stamp, now, stepped_s):
                correct_up_to(index)  # by the clock as it was
            clock.observe(stamp, now, stepped_s, is_prompt=is_prompt and sent is not None)
        correct_up_to(len(batch))
        return times

    def follow_own_step(self, by_s: float) -> None:
        for clock in self.clocks.values():
            clock.follow_own_step(by_s)

    def verdicts(self, batch: Sequence[tuple[Heard, float]], now: float) -> list[Verdict | None]:
        """As `judge`, for messages with the times that `times` gave them."""
        sightings = [_sighting(heard, time) for heard, time in batch]
        known = self.ledger.known([sighting.packet for sighting in sightings])
        verdicts: list[Verdict | None] = [None] * len(batch)
        unwritten: list[Sighting] = []
        for index in sorted(range(len(batch)), key=lambda index: self._latest(sightings[index])):
            record, sighting = batch[index][0].record, sightings[index]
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


def _sighting(heard: Heard, time: float) -> Sighting:
    record, rsu, stamp = heard.record, heard.record.rsu or "", heard.record.time or 0.0
    # The row is the surer mark, since an RSU may correct a record's time between two sends.
    mark = heard.row or (stamp, record.duplicate, record.seal, record.path, record.payload)
    digest = zlib.crc32(ascii((rsu, mark)).encode())
    return Sighting(packet_key(record.source, record.seq), record.fresh, digest, rsu, stamp, time)


def as_replay(record: Record) -> Record:
    """Without seals a replay cannot be told, so it counts as one more duplicate."""
    return replace(record, duplicate=True, seal=record.seal and "replay")
