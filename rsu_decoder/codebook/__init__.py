"""The signature of each edge, in memory and as a file."""

__all__ = ["arrays", "codebook", "foreign", "loops", "paths", "storage"]
