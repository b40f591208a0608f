"""From a received packet to its record. Nothing here does I/O."""

__all__ = ["beacons", "decoder", "packet", "record", "repeats", "report", "stream"]
