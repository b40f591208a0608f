"""What every room uses: errors, files, waiting, progress and the daemon's health."""

__all__ = [
    "background_writer", "clock", "errors", "extras", "files", "health", "printable", "progress",
    "syntax", "waiting", "words", "worker",
]  # fmt: skip
