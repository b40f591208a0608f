"""Names the relay or link that best explains what went wrong. docs/blame.md has the method."""

__all__ = ["analysis", "delivery", "finding", "live", "liveness", "packets", "stored"]
