"""Chooses signatures, and certifies them or estimates their error."""

__all__ = ["choose", "estimate", "forecast"]
