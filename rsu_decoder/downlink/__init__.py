"""The way back down: messages, pushed changes and new keys, from the host to the nodes."""

__all__ = ["client", "engine", "service", "tuner", "updates"]
