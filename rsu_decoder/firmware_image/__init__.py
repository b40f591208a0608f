"""Builds the files that go onto a node. The daemon needs none of it."""

__all__ = ["compiler", "heap", "linker", "sources", "vocabulary"]
