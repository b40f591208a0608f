"""What was dropped and what is wrong: counted in full, and logged sparingly. For any thread."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping

from rsu_decoder.common.words import printable

SKIPS = {
    "foreign": "packets of another network or codebook",
    "malformed": "malformed packets",
    "bad_beacon": "beacons that are not genuine",
    "unreadable": "frames that are malformed or of another type",
    "noise_bytes": "bytes that are part of no frame",
    "malformed_message": "malformed MQTT messages",
    "oversized_message": "oversized MQTT messages",
    "foreign_message": "MQTT messages of another network or topic",
    "payload": "the values of payloads that fit no layout (their records are kept)",
    "damaged_row": "damaged rows of the database",
}
"""Input that was not ours to decode."""

DROPS = {
    "backlog": "packets that came faster than they could be decoded",
    "search": "packets whose long search found no time during a flood",
    "decoder": "packets on which the decoder failed",
    "store": "records that the database could not take",
    "console": "lines that standard output did not take",
    "capture": "bytes that the capture file did not take",
    "mqtt": "values and unstored records that the broker did not take",
    "web": "web connections over the limit",
    "expired": "records and reports that expired before the broker had them",
    "broker": "records that an RSU published and that never arrived",
    "held": "the oldest of the messages that wait for the collector's folder to fit them",
}

INTERRUPTIONS = ("port", "reset", "clock", "damage")
"""Lost ports, resets of the radio, steps of the clock, and rescues of the database."""

PARTS = (
    "port",
    "radio",
    "network",
    "store",
    "capture",
    "mqtt",
    "rsus",
    "held",
    "downlink",
    "thread",
)
"""The subjects of problems."""

_QUIET_S = 60.0  # between lines on one subject
_BURST = 6  # lines on a subject before that pause applies, so that a replug is logged in full

_log = logging.getLogger(__name__)


class ThreadWatch:
    """Notices a thread that hangs or dies. The thread calls it at least once in `limit_s`.

    As a context manager it closes itself, unless an exception ends the block.
    """

    def __init__(self, name: str, limit_s: float, clock: Callable[[], float]) -> None:
        self._name, self._limit_s, self._clock = name, limit_s, clock
        self._beaten_at = clock()
        self._death: str | None = None
        self.is_closed = False

    def __call__(self) -> None:
        self._beaten_at = self._clock()

    def __enter__(self) -> "ThreadWatch":
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if error is None:
            self.close()
        else:
            self._death = f"the {self._name} thread has died ({error!r})"

    def close(self) -> None:
        self.is_closed = True

    @property
    def trouble(self) -> str | None:
        is_late = not self.is_closed and self._clock() - self._beaten_at > self._limit_s
        return self._death or (f"the {self._name} thread is stuck" if is_late else None)


class Health:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._lock = threading.Lock()
        self._counts = Counter(dict.fromkeys((*SKIPS, *DROPS, *INTERRUPTIONS), 0))
        self._logged: Counter[str] = Counter()
        self._problems: dict[str, str] = {}
        self._news: dict[str, tuple[int, str]] = {}
        self._quiet_until: dict[str, float] = {}
        self._unlogged: set[str] = set()
        self._threads: list[ThreadWatch] = []

    @property
    def counts(self) -> Counter[str]:
        with self._lock:
            return self._counts.copy()

    @property
    def problems(self) -> dict[str, str]:
        with self._lock:
            self._check_threads()
            return dict(self._problems)

    def watch_thread(self, name: str, limit_s: float) -> ThreadWatch:
        """For Worker. While a thread is stuck or dead, "thread" is among the problems."""
        beat = ThreadWatch(name, limit_s, self._clock)
        with self._lock:
            self._threads = [*(one for one in self._threads if not one.is_closed), beat]
        return beat

    def count(self, amounts: Mapping[str, int]) -> None:
        """Add to the counters. Those in SKIPS and DROPS are also logged."""
        with self._lock:
            self._counts.update(amounts)

    def report(self, subject: str, problem: str, *, quiet: bool = False) -> None:
        """A problem stands until its subject is resolved. A `quiet` one is not logged."""
        with self._lock:
            if self._problems.get(subject) != problem:
                if not quiet:
                    self._news[subject] = logging.WARNING, problem
                    self._unlogged.discard(subject)
                elif subject not in self._problems:
                    self._unlogged.add(subject)
                self._problems[subject] = problem
        self.log()

    def resolve(self, subject: str, news: str) -> None:
        """End the problem on this subject. `news` is logged only if the problem was."""
        with self._lock:
            if subject in self._unlogged:
                self._unlogged.remove(subject)
                self._problems.pop(subject, None)
        if subject in self._problems:
            self.note(subject, news)

    def warn(self, subject: str, news: str) -> None:
        """Log a warning about something that is already over."""
        with self._lock:
            self._news[subject] = logging.WARNING, news
        self.log()

    def note(self, subject: str, news: str) -> None:
        """Log news, and end any problem on the subject."""
        with self._lock:
            self._problems.pop(subject, None)
            self._news[subject] = logging.INFO, news
        self.log()

    def log(self, *, final: bool = False) -> None:
        """Write what is due. Call it now and then, and once more at the end."""
        with self._lock:
            self._check_threads()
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

    def _check_threads(self) -> None:
        troubles = "; ".join(filter(None, (beat.trouble for beat in self._threads)))
        problem = troubles and f"{troubles}; restart ncee if that lasts, and please report it"
        if problem and self._problems.get("thread") != problem:
            self._problems["thread"] = problem
            self._news["thread"] = logging.WARNING, problem
        elif not problem and "thread" in self._problems:
            del self._problems["thread"]
            self._news["thread"] = logging.INFO, "every thread is running again"

    def _may_log(self, subject: str, burst: int) -> bool:
        now = self._clock()
        until = max(self._quiet_until.get(subject, now), now)
        if until - now > (burst - 1) * _QUIET_S:
            return False
        self._quiet_until[subject] = until + _QUIET_S
        return True
