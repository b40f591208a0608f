"""Talking to a radio on a serial port, whatever its mode: what flashing and diagnosis share."""

__all__ = ["choice", "files", "identity", "repl_client", "search", "serial_line", "session"]
