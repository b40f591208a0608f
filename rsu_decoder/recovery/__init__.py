"""From a provenance field to the path that made it."""

__all__ = [
    "algorithms",
    "checked",
    "exact",
    "greedy",
    "l1",
    "result",
    "sensing",
    "user_algorithm",
    "walks",
]
