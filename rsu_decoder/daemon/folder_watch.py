"""Notices when a network folder changes."""

import time
from pathlib import Path

from rsu_decoder.network.network import FILES

_LOOK_S = 0.5


class FolderWatch:
    def __init__(self, folder: Path) -> None:
        self._paths = [folder / name for name in FILES]
        self._marks = list(map(_mark, self._paths))
        self._look_at = 0.0

    def has_changed(self) -> bool:
        """Since the last time that it said so. Cheap to call often."""
        if time.monotonic() < self._look_at:
            return False
        self._look_at = time.monotonic() + _LOOK_S
        before, self._marks = self._marks, list(map(_mark, self._paths))
        return before != self._marks


def _mark(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError:
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
