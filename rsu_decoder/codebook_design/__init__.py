"""Chooses signatures, and certifies them or estimates their error."""
