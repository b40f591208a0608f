"""A network of nodes running the shipped firmware, in virtual time."""

__all__ = [
    "api",
    "attacks",
    "engines",
    "medium",
    "pipelines",
    "power",
    "rsu",
    "scenario",
    "station",
    "tally",
    "world",
]
