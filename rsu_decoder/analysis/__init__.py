"""What many records say together."""

__all__ = ["loss", "routes", "stored"]
