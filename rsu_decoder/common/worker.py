"""The one way to run and stop a thread on the host.

    def work(worker):
        while worker.sleep(5):      # False as soon as it is asked to stop
            ...
    worker = Worker("name", work, health)
    worker.stop()                   # asks, and waits until `work` has returned

A thread that stops calling `sleep`, `idle`, `select` or `beat`, or that ends with an exception,
becomes the problem "thread" in Health. That fails /health and stops the pings to systemd.
"""

import select
import socket
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any

from rsu_decoder.common.health import Health
from rsu_decoder.common.waiting import wait_in_slices


class Worker:
    """Starts at once. It is a daemon thread, so one that hangs cannot keep the process alive."""

    def __init__(
        self,
        name: str,
        work: Callable[["Worker"], object],
        health: Health | None = None,
        stuck_s: float = 60.0,
    ) -> None:
        """`stuck_s` is the longest time between two signs of life. It needs `health`."""
        self.failure: BaseException | None = None
        """The exception that ended `work`."""
        self._stopping, self._woken, self._ended = (threading.Event() for _ in range(3))
        self._bell: tuple[socket.socket, socket.socket] | None = None  # lets `wake` end `select`
        self._bell_lock = threading.Lock()
        self._watch = health.watch_thread(name, stuck_s) if health else None
        threading.Thread(target=self._run, args=(work,), name=f"ncee-{name}", daemon=True).start()

    # For `work` itself.

    @property
    def is_stopping(self) -> bool:
        return self._stopping.is_set()

    def beat(self) -> None:
        """A sign of life, for work that goes on without a wait."""
        if self._watch:
            self._watch()

    def sleep(self, seconds: float) -> bool:
        """Wait, unless asked to stop. Returns whether to go on."""
        self._stopping.wait(seconds)
        self.beat()
        return not self.is_stopping

    def idle(self, seconds: float) -> bool:
        """Like `sleep`, but `wake` ends it too, even one that came since the last `idle`."""
        if not self.is_stopping:
            self._woken.wait(seconds)
            self._woken.clear()
        self.beat()
        return not self.is_stopping

    def select(
        self, readers: Sequence[Any], writers: Sequence[Any], seconds: float
    ) -> tuple[list[Any], list[Any]]:
        """Wait for files as `select.select` does. `wake` and `stop` each end one such wait."""
        if not self._bell:
            bell = socket.socketpair()
            bell[1].setblocking(False)
            self._bell, seconds = bell, 0  # a wake may have come before there was a bell
        ear = self._bell[0]
        readable, writable, _ = select.select([*readers, ear], writers, [], seconds)
        if ear in readable:
            readable.remove(ear)
            ear.recv(4096)
        self.beat()
        return readable, writable

    # For other threads.

    @property
    def is_running(self) -> bool:
        return not self._ended.is_set()

    def wake(self) -> None:
        self._woken.set()
        with self._bell_lock, suppress(OSError):  # it is full, or the thread has ended
            if self._bell:
                self._bell[1].send(b"!")

    def stop(self, patience_s: float | None = None) -> bool:
        """Ask it to stop, and wait as `join` does."""
        self._stopping.set()
        self.wake()
        return self.join(patience_s)

    def join(self, patience_s: float | None = None) -> bool:
        """Wait for its end, for ever by default. Returns whether it has ended. Ctrl-C works."""
        if patience_s is None:
            return wait_in_slices(self._ended.wait)
        return self._ended.wait(patience_s)

    def check(self) -> None:
        """Raise the exception that ended it, if one did."""
        if self.failure:
            raise self.failure

    def _run(self, work: Callable[["Worker"], object]) -> None:
        try:
            with self._watch or nullcontext():
                work(self)
        except BaseException as error:
            self.failure = error
        finally:
            with self._bell_lock:
                for end in self._bell or ():
                    end.close()
            self._ended.set()
