"""How far a figure measured on a sample can be from the true one."""

from collections.abc import Sequence
from math import floor, sqrt

_Z = 1.959964  # two-sided 95%


def confidence_interval(errors: int, packets: int) -> tuple[float, float]:
    """Wilson's 95% interval, which stays meaningful at zero errors."""
    middle = errors + _Z**2 / 2
    half = _Z * sqrt(errors * (packets - errors) / packets + _Z**2 / 4)
    total = packets + _Z**2
    low = (middle - half) / total if errors else 0.0
    return low, (middle + half) / total if errors < packets else 1.0


def median_interval(samples: Sequence[float]) -> tuple[float, float]:
    """A 95% interval for the median, from ranks alone: times follow no known distribution."""
    ordered = sorted(samples)
    outside = max(0, floor((len(ordered) - _Z * sqrt(len(ordered))) / 2) - 1)
    return ordered[outside], ordered[-1 - outside]
