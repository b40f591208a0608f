"""The serial link to a radio in API mode: ports, framing and frames."""

__all__ = ["framer", "frames", "port", "reconnecting_port"]
