"""What every subpackage uses: errors, files, threads, clocks and the daemon's health."""

__all__ = [
    "background_writer", "clock", "errors", "files", "health", "progress",
    "syntax", "waiting", "words", "worker",
]  # fmt: skip
