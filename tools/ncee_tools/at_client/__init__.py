"""Talking to a radio on a serial port, whatever its mode: what flashing and diagnosis share."""
