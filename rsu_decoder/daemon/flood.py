"""Keeps a flood of garbage, each packet of which costs a whole search, from delaying the rest.

While most searches fail and the backlog is late, packets on known routes go first. The others wait
here, and are searched in the time that is left.
"""

from collections import deque

from rsu_decoder.serial_api.frames import Received

_MAX_WAITING = 2000
_LATE_S = 1.0
_MEMORY = 0.98  # of the share of bad packets, from one packet to the next
_FLOOD_SHARE = 0.25


class FloodQueue:
    def __init__(self) -> None:
        self.waiting: deque[tuple[float, Received]] = deque()
        self._bad_share = 0.0

    def note(self, *, is_bad: bool) -> None:
        self._bad_share = _MEMORY * self._bad_share + (1 - _MEMORY) * is_bad

    def is_flooded(self, late_s: float) -> bool:
        """`late_s` is how long the next packet has waited."""
        has_begun = late_s > _LATE_S and self._bad_share > _FLOOD_SHARE
        return has_begun or bool(self.waiting)

    def defer(self, arrival: float, packet: Received) -> int:
        """Gives the number dropped to make room."""
        self.waiting.append((arrival, packet))
        is_over = len(self.waiting) > _MAX_WAITING
        if is_over:
            self.waiting.popleft()
        return int(is_over)
