"""Moves records from a port to a sink, in threads of its own."""

import threading
import time
from typing import BinaryIO

from rsu_decoder.common.waiting import wait_in_slices
from rsu_decoder.daemon.intake import Intake
from rsu_decoder.daemon.sink import Sink

_STUCK_S = 60.0
_DRAIN_S = 20.0  # for the backlog at a stop; well inside systemd's 90 s


class Daemon:
    """A context manager. Inside it the port is being read; on leaving, all that was read is kept.

    No work is done in the caller's thread, so Ctrl-C cannot cut a record or a commit in two.
    """

    def __init__(
        self,
        sink: Sink,
        port: str,
        *,
        algorithm: str | None = None,
        list_size: int | None = None,
        capture: BinaryIO | None = None,
    ) -> None:
        """`capture` must be unbuffered."""
        self._sink, self._port, self._capture = sink, port, capture
        self._algorithm, self._list_size = algorithm, list_size
        self._failure: BaseException | None = None
        self._stopping, self._stopped = threading.Event(), threading.Event()

    def __enter__(self) -> "Daemon":
        sink = self._sink
        self._intake = Intake(
            sink.network,
            self._port,
            sink.health,
            algorithm=self._algorithm,
            list_size=self._list_size,
            guard=sink.guard,
            capture=self._capture,
            clock=sink.clock,
            reloads=not sink.simulated,
        )
        threading.Thread(target=self._run, name="ncee-decoder", daemon=True).start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._intake.reader.close()
        self._stopping.set()
        self._intake.reader.has_news.set()
        self._stopped.wait()
        if kind is None:
            self.check()

    def check(self) -> None:
        """Raise what has ended the daemon, if anything has."""
        if self._failure:
            raise self._failure

    def wait(self) -> None:
        """For ever, or until a failure or Ctrl-C raises."""
        wait_in_slices(self._stopped.wait)
        self.check()

    def _run(self) -> None:
        try:
            with self._sink.health.heartbeat("decoder", _STUCK_S) as beat:
                while not self._stopping.is_set():
                    self._step()
                    beat()
            end = time.monotonic() + _DRAIN_S
            while self._intake.waiting and time.monotonic() < end:
                self._step()
        except BaseException as error:
            self._failure = error
        finally:
            self._sink.health.count({"backlog": self._intake.waiting})
            self._stopped.set()

    def _step(self) -> None:
        records = self._intake.take()
        self._sink.use(self._intake.network)
        self._sink.publish(records, self._intake.take_reports())
