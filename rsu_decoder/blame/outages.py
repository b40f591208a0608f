"""When each RSU heard nothing though it should have. What was lost then is nobody's fault."""

from typing import NamedTuple

import numpy as np

from rsu_decoder.blame.history import History
from rsu_decoder.blame.packets import Array

_LONG = 3.5  # intervals: every source has missed its turn three times
_SHORT_LOSSES = 4  # so many sources' packets in a row, with none arriving in between
_SHORT_SHARE = 0.2  # of the time; more is the way this network loses packets, not an outage


class Outages(NamedTuple):
    starts: Array
    ends: Array

    def within(self, since: Array, until: Array) -> Array:
        """The seconds of outage in each span."""
        if not len(self.starts):
            return np.zeros(len(since))
        edges = np.column_stack([self.starts, self.ends]).ravel()
        total = np.cumsum(self.ends - self.starts)
        so_far = np.column_stack([total - (self.ends - self.starts), total]).ravel()
        seconds: Array = np.interp(until, edges, so_far) - np.interp(since, edges, so_far)
        return seconds


def outages(history: History, missed: Array, missed_at: Array) -> dict[int, Outages]:
    """`missed` has the times at which lost packets were due, and `missed_at` their RSUs."""
    ordered, rsus = history.time[history.by_time], history.packets.rsu[history.by_time]
    found = {}
    for rsu in np.flatnonzero(np.bincount(rsus)).tolist():
        heard = np.concatenate([ordered[:1], ordered[rsus == rsu], ordered[-1:]])
        quiet = np.diff(heard)
        is_long = quiet > _LONG * history.usual_interval
        due = np.searchsorted(heard[1:-1], missed[missed_at == rsu])
        is_short = (np.bincount(due, minlength=len(quiet)) >= _SHORT_LOSSES) & ~is_long
        if quiet[is_short].sum() > _SHORT_SHARE * quiet[~is_long].sum():
            is_short[:] = False
        at = np.flatnonzero(is_long | is_short)
        found[rsu] = Outages(heard[at], heard[at + 1])
    return found
