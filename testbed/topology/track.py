"""Where one vehicle is, and when it is there at all."""

from dataclasses import dataclass, field

MAX_DURATION_S = 7 * 86400
MAX_EVENTS = 2_000_000  # about 500 MB
MAX_IDLE_START_S = 60
"""If a trace has nobody for longer, the run starts when the first vehicle appears."""
_JUST_AFTER_S = 0.001


@dataclass
class Track:
    """Straight legs. Each has its start time, start, end and end time."""

    legs: list[tuple[float, complex, complex, float]] = field(default_factory=list)
    switches: list[tuple[float, bool]] = field(default_factory=list)

    @property
    def start_s(self) -> float:
        """It is there from the start, unless its first switch turns it on later."""
        return self.switches[0][0] if self.switches and self.switches[0][1] else 0.0

    def place(self, leg: int, time_s: float) -> complex:
        start_s, start, end, end_s = self.legs[leg]
        if max(time_s, start_s) >= end_s:
            return end
        return start + (end - start) * (max(0.0, time_s - start_s) / (end_s - start_s))

    def pass_through(self, time_s: float, place: complex) -> None:
        """A sample of its position, later than any before."""
        _, _, last, last_s = self.legs[-1] if self.legs else (0, 0, place, time_s)
        self.legs.append((last_s, last, place, time_s))

    def live_between(self, first_s: float, last_s: float) -> None:
        self.switches = [(first_s, True), (last_s + _JUST_AFTER_S, False)]
