"""From a received packet to its record. Nothing here does I/O."""
