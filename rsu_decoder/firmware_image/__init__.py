"""Builds the files that go onto a node. The daemon needs none of it."""
