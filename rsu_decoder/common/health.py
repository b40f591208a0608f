"""What was dropped and what is wrong: counted in full, and logged sparingly. For any thread."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping

from rsu_decoder.common.printable import printable

SKIPS = {
    "foreign": "packets of another network or codebook",
    "malformed": "malformed packets",
    "bad_beacon": "beacons that are not genuine",
    "unreadable": "frames that are malformed or of another type",
    "noise_bytes": "bytes that are part of no frame",
}
"""Input that was not ours to decode."""

DROPS = {
    "backlog": "packets that came faster than they could be decoded",
    "decoder": "packets on which the decoder failed",
    "store": "records that the database could not take",
    "console": "lines that standard output did not take",
    "capture": "bytes that the capture file did not take",
    "mqtt": "unstored records that the broker did not take",
    "web": "web connections over the limit",
}

_QUIET_S = 60.0  # between lines on one subject
_BURST = 6  # lines on a problem before it is held to that pace: a replug or two shows in full

_log = logging.getLogger(__name__)


class Health:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._counts: Counter[str] = Counter()
        self._logged: Counter[str] = Counter()
        self._problems: dict[str, str] = {}
        self._news: dict[str, tuple[int, str]] = {}
        self._quiet_until: dict[str, float] = {}

    @property
    def counts(self) -> Counter[str]:
        with self._lock:
            return self._counts.copy()

    @property
    def problems(self) -> dict[str, str]:
        with self._lock:
            return dict(self._problems)

    def count(self, amounts: Mapping[str, int]) -> None:
        """Of these, the keys of SKIPS and DROPS are logged."""
        with self._lock:
            self._counts.update(amounts)

    def report(self, subject: str, problem: str) -> None:
        """A problem stands until its subject is resolved."""
        with self._lock:
            if self._problems.get(subject) != problem:
                self._problems[subject] = problem
                self._news[subject] = logging.WARNING, problem
        self.log()

    def resolve(self, subject: str, news: str) -> None:
        """A note, made only if there was a problem."""
        if subject in self._problems:
            self.note(subject, news)

    def note(self, subject: str, news: str) -> None:
        """It ends any problem on the subject."""
        with self._lock:
            self._problems.pop(subject, None)
            self._news[subject] = logging.INFO, news
        self.log()

    def log(self, *, final: bool = False) -> None:
        """Write what is due. Call it now and then, and once more at the end."""
        with self._lock:
            due = [subject for subject in self._news if final or self._may_log(subject, _BURST)]
            lines = [self._news.pop(subject) for subject in due]
            for verb, reasons in (("skipped", SKIPS), ("dropped", DROPS)):
                for reason, what in reasons.items():
                    total = self._counts[reason]
                    if total > self._logged[reason] and (final or self._may_log(what, 1)):
                        self._logged[reason] = total
                        lines.append((logging.WARNING, f"{verb} {what}: {total:,} in all"))
        for level, line in lines:
            _log.log(level, "%s", printable(line))

    def _may_log(self, subject: str, burst: int) -> bool:
        now = self._clock()
        until = max(self._quiet_until.get(subject, now), now)
        if until - now > (burst - 1) * _QUIET_S:
            return False
        self._quiet_until[subject] = until + _QUIET_S
        return True
