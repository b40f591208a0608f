"""Works out how an RSU's clock stands to the collector's, from when its messages arrive. No I/O.

A message's delay is its arrival by our clock less its stamp by the RSU's: the clocks' difference,
plus however long it waited. So the least delay bounds the difference. It *is* the difference once
delays hold steady, since a backlog drains faster than time passes, and its delays shrink.
"""

from dataclasses import dataclass, field

_JITTER_S = 1.0  # of a message that waited nowhere
_STEADY_S = 5.0
_AGREE_S = 5.0  # clocks this close are taken to agree, so that times stay as the RSU gave them


@dataclass
class RsuClock:
    behind_s: float | None = None
    """At most this far behind ours; exactly, if it is settled."""
    is_settled: bool = False
    _steady: tuple[float, float] | None = field(default=None, init=False)  # since when, what delay
    _shrunk_at: float = field(default=float("-inf"), init=False)

    def observe(self, stamp: float, now: float, *, is_prompt: bool = False) -> None:
        """`is_prompt` says that the message cannot have waited anywhere."""
        delay_s = now - stamp
        if self.behind_s is not None and delay_s < self.behind_s - _JITTER_S:
            self._shrunk_at = now
        if self.behind_s is None or delay_s < self.behind_s:
            self.behind_s = delay_s
        self.is_settled |= is_prompt or abs(delay_s) <= _JITTER_S
        if self._steady is None or abs(delay_s - self._steady[1]) > _JITTER_S:
            self._steady = now, delay_s
        elif now - self._steady[0] >= _STEADY_S:  # also how a clock that was set back is followed
            self.behind_s, self.is_settled = min(delay_s, self._steady[1]), True
            self._steady = now, delay_s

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
