"""Writes to a file from its own thread, so that a stuck reader or a full disk stalls nobody."""

import os
import select
import stat
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import BinaryIO

from rsu_decoder.common.worker import Worker

MAX_BYTES = 2**22  # about three minutes of JSON lines at a serial line's full rate
CLOSE_S = 3.0  # a reader that takes nothing for this long is given up on


class BackgroundWriter:
    """`file` must be unbuffered. `on_drop` is given each piece that is lost."""

    def __init__(self, file: BinaryIO, on_drop: Callable[[bytes], None]) -> None:
        self.error: OSError | None = None
        """Why the last write failed, until one succeeds."""
        self._file, self._on_drop = file, on_drop
        self._is_pipe = False
        with suppress(OSError, AttributeError):
            self._is_pipe = os.name == "posix" and stat.S_ISFIFO(os.fstat(file.fileno()).st_mode)
        self._pieces: deque[bytes] = deque()
        self._bytes = 0
        self._written = threading.Condition()
        self._worker = Worker("writer", self._work)

    def put(self, data: bytes, patience_s: float = 0) -> None:
        """From one thread. With MAX_BYTES waiting, `data` is dropped after `patience_s`."""
        if not self._bytes and self._cannot_block(data):
            self._write(data)  # sooner than the other thread could wake up
            return
        with self._written:
            has_room = self._written.wait_for(lambda: self._bytes < MAX_BYTES, patience_s)
            if has_room:
                self._pieces.append(data)
                self._bytes += len(data)
        self._worker.wake() if has_room else self._on_drop(data)

    def close(self) -> None:
        with self._written:
            while self._bytes and self._written.wait(CLOSE_S):
                pass
            self._worker.stop(0)  # it may be stuck in a write for good
            left = b"".join(self._pieces)
        if left:
            self._on_drop(left)

    def _cannot_block(self, data: bytes) -> bool:
        """A pipe that is ready takes up to PIPE_BUF bytes at once."""
        if not self._is_pipe or len(data) > select.PIPE_BUF:
            return False
        return bool(select.select([], [self._file], [], 0)[1])

    def _work(self, worker: Worker) -> None:
        while worker.idle(60):
            while self._pieces and not worker.is_stopping:
                self._write(self._pieces[0])
                with self._written:
                    self._bytes -= len(self._pieces.popleft())
                    self._written.notify_all()

    def _write(self, data: bytes) -> None:
        try:
            while data:
                written: int | None = self._file.write(data)
                if written is None:  # a parent process left the pipe non-blocking
                    select.select([], [self._file], [])
                data = data[written or 0 :]
            self.error = None
        except Exception as error:  # the thread must outlive whatever a file can raise
            self.error = error if isinstance(error, OSError) else OSError(0, str(error))
            self._on_drop(data)
