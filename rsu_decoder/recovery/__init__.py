"""From a provenance field to the path that made it."""

__all__ = [
    "algorithms",
    "checked",
    "exact",
    "greedy",
    "l1",
    "path_checks",
    "result",
    "sensing",
    "user_algorithm",
]
