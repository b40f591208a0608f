"""Moves records from a port to a sink, in threads of its own."""

import time
from typing import BinaryIO

from rsu_decoder.common.worker import Worker
from rsu_decoder.daemon.intake import Intake
from rsu_decoder.daemon.sink import Sink

STUCK_S = 60.0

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
            radio=sink.context.radio,
            simulated=sink.simulated,
        )
        self._worker = Worker("decoder", self._work, sink.health, STUCK_S)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._intake.reader.close()
        self._worker.stop(0)
        self._intake.reader.has_news.set()
        self._worker.join()
        self._sink.health.count({"backlog": self._intake.waiting})
        if kind is None:
            self.check()

    def check(self) -> None:
        """Raise what has ended the daemon, if anything has."""
        self._worker.check()

    def wait(self) -> None:
        """For ever, or until a failure or Ctrl-C raises."""
        self._worker.join()
        self.check()

    def _work(self, worker: Worker) -> None:
        while not worker.is_stopping:
            self._step()
            worker.beat()
        end = time.monotonic() + _DRAIN_S
        while self._intake.waiting and time.monotonic() < end:
            self._step()

    def _step(self) -> None:
        records = self._intake.take()
        self._sink.use(self._intake.network)
        self._sink.publish(records, self._intake.take_reports())
