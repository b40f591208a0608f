"""What every subpackage uses: errors, files, threads, clocks and the daemon's health."""

__all__ = [
    "background_writer", "clock", "errors", "extras", "files", "health", "printable", "progress",
    "syntax", "waiting", "words", "worker",
]  # fmt: skip
