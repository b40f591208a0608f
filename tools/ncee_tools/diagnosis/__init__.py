"""Finds out what is wrong with a radio, and leaves it as it was."""

__all__ = ["examine", "selftest"]
