"""Writes to a file from its own thread, so that a stuck reader or a full disk stalls nobody."""

import select
import threading
from collections import deque
from collections.abc import Callable
from typing import BinaryIO

_MAX_BYTES = 2**22  # about three minutes of JSON lines at a serial line's full rate
_CLOSE_S = 3.0  # given up on when nothing moves for this long


class BackgroundWriter:
    """`file` must be unbuffered. `on_drop` is given each piece that is lost."""

    def __init__(self, file: BinaryIO, on_drop: Callable[[bytes], None]) -> None:
        self.error: OSError | None = None
        """Why the last write failed, until one succeeds."""
        self._file = file
        self._on_drop = on_drop
        self._pieces: deque[bytes] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._is_closed = False
        threading.Thread(target=self._write_all, name="ncee-writer", daemon=True).start()

    def put(self, data: bytes, patience_s: float = 0) -> None:
        with self._changed:
            if self._changed.wait_for(lambda: self._bytes < _MAX_BYTES, patience_s):
                self._pieces.append(data)
                self._bytes += len(data)
                self._changed.notify_all()
                return
        self._on_drop(data)

    def close(self) -> None:
        with self._changed:
            while self._bytes and self._changed.wait(_CLOSE_S):
                pass
            self._is_closed = True
            self._changed.notify_all()
            left = b"".join(self._pieces)
        if left:
            self._on_drop(left)

    def _write_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._pieces or self._is_closed)
                if self._is_closed:
                    return
                data = self._pieces[0]
            self._write(data)
            with self._changed:
                self._bytes -= len(self._pieces.popleft())
                self._changed.notify_all()

    def _write(self, data: bytes) -> None:
        try:
            while data:
                written: int | None = self._file.write(data)
                if written is None:  # a parent process left the pipe non-blocking
                    select.select([], [self._file], [])
                data = data[written or 0 :]
            self.error = None
        except Exception as error:  # this thread must outlive whatever a file can raise
            self.error = error if isinstance(error, OSError) else OSError(0, str(error))
            self._on_drop(data)
