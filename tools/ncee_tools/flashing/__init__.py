"""Takes a radio from any state to its role in a network."""

__all__ = ["export", "flash", "job", "plan"]
