"""A network of nodes running the shipped firmware, in virtual time."""

__all__ = ["attacks", "medium", "pipelines", "station", "tally", "world"]
