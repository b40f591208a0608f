"""Tells a fresh packet id from an honest duplicate and from a replay.

A node counts on from a random id at each boot, so its ids form runs. A run remembers exactly which
of its newest `_REORDER` ids were seen; any older id within it counts as seen.
"""

from bisect import bisect_left, bisect_right
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple

MAX_GAP = 2**16
"""Ids of one source that lie further apart than this belong to different boots."""

_REORDER = 1024  # far more packets than can overtake one that waits in relays' queues
_MAX_RUNS = 4096  # per source: ten boots a day for a year
MAX_RECENT = 2**15  # five minutes at the serial link's full rate

Verdict = Literal["fresh", "duplicate", "replay"]


class Run(NamedTuple):
    """To be stored under (source, first). Bit i of `seen` stands for the id `last - i`."""

    source: int
    first: int
    last: int
    seen: int
    time: float


class RepeatGuard:
    def __init__(
        self,
        window_s: float,
        runs: Iterable[Run] = (),
        recent: Iterable[tuple[int, int, float]] = (),
    ) -> None:
        """`recent` holds the source, seq and time of the last fresh packets, oldest first."""
        self.stepped_s = 0.0
        """How far the times given to `judge` have jumped, in all. Those kept here do not jump."""
        self.revocations: dict[int, int] | None = None
        """The count of each node's revoked keys when its ids were seen. Store it with the runs."""
        self._window_s = window_s
        self._runs: dict[int, list[Run]] = {}
        for run in sorted(runs):
            self._runs.setdefault(run.source, []).append(run)
        self._recent = OrderedDict((seq << 8 | source, time) for source, seq, time in recent)
        self._changes: dict[tuple[int, int], Run | None] = {}

    def judge(self, source: int, seq: int, time: float | None) -> Verdict:
        """With no `time`, as in a capture, every repeat of a recent packet is a duplicate."""
        now = (time or 0.0) - self.stepped_s
        key = seq << 8 | source
        if self.admit(source, seq, now):
            self._recent[key] = now
            if len(self._recent) > MAX_RECENT:
                self._recent.popitem(last=False)
            return "fresh"
        first_seen = self._recent.get(key)
        if first_seen is not None and abs(now - first_seen) <= self._window_s:
            return "duplicate"
        return "replay"

    def use_keys(self, revocations: Mapping[int, int]) -> None:
        """Forget the ids of each node that has a newer key, since a thief may have used them up.

        That lets no old packet in again: its seal is bad under the new key.
        """
        known = dict(revocations) if self.revocations is None else self.revocations
        renewed = {node: n for node, n in revocations.items() if n > known.get(node, 0)}
        for source in renewed:
            self._changes |= {(source, run.first): None for run in self._runs.pop(source, ())}
        self.revocations = known | renewed

    def take_changes(self) -> dict[tuple[int, int], Run | None]:
        """Runs changed since the last call, by (source, first); None for one that is gone."""
        changes, self._changes = self._changes, {}
        return changes

    def absorb(self, stored: "RepeatGuard") -> None:
        """Take over what `stored` knows; do not use it again. The changes are what it lacked."""
        stored.use_keys(self.revocations or {})
        self.revocations = stored.revocations
        mine = [run for runs in self._runs.values() for run in runs]
        self._runs, self._changes = stored._runs, stored._changes
        for run in mine:
            self._merge(run)
        self._recent = stored._recent | self._recent
        while len(self._recent) > MAX_RECENT:
            self._recent.popitem(last=False)

    def _merge(self, run: Run) -> None:
        runs = self._runs.setdefault(run.source, [])
        start = bisect_left(runs, run.first, key=lambda other: other.last)
        end = bisect_right(runs, run.last, key=lambda other: other.first)
        parts = [run, *runs[start:end]]
        first, last = min(part.first for part in parts), max(part.last for part in parts)
        seen = 0
        for part in parts:
            seen |= part.seen << min(last - part.last, _REORDER) & (1 << _REORDER) - 1
        merged = Run(run.source, first, last, seen, max(part.time for part in parts))
        if [merged] != runs[start:end]:
            self._changes |= {(run.source, part.first): None for part in parts}
            self._changes[run.source, first] = merged
            runs[start:end] = [merged]

    def admit(self, source: int, seq: int, now: float) -> bool:
        """Whether the id is new. From now on it is not."""
        runs = self._runs.setdefault(source, [])
        index = bisect_right(runs, seq, key=lambda run: run.first)
        if index and seq - runs[index - 1].last <= MAX_GAP:
            _, first, last, seen, _ = runs[index - 1]
            if seq > last:
                seen = (seen << min(seq - last, _REORDER) | 1) & (1 << _REORDER) - 1
            elif last - seq >= _REORDER or seen >> last - seq & 1:
                return False
            else:
                seen |= 1 << last - seq
            run = runs[index - 1] = Run(source, first, max(seq, last), seen, now)
        else:
            run = Run(source, seq, seq, 1, now)
            if len(runs) >= _MAX_RUNS:
                oldest = min(runs, key=lambda run: run.time)
                runs.remove(oldest)
                self._changes[source, oldest.first] = None
                index -= oldest.first < seq
            runs.insert(index, run)
        self._changes[source, run.first] = run
        return True
