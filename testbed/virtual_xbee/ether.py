"""Runs the radio model of testbed/air.py against the wall clock, for radios in threads."""

import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from testbed.air import Air, EventQueue, RadioModel, Send

Links = Mapping[tuple[int, int], float]
"""The chance that a frame from the first radio reaches the second; 0 where there is no entry."""


class Ether:
    """Whoever touches `air` or one of its radios does so inside `held()`."""

    def __init__(
        self, links: Links | None = None, seed: int = 0, model: RadioModel | None = None
    ) -> None:
        """Without `links`, every radio hears every other."""
        self._events = EventQueue()
        self.air = Air(self._events, self._reach, model or RadioModel(), random.Random(seed))
        self._is_one_room = links is None
        self._links: dict[int, dict[int, float]] = {}
        for (sender, receiver), chance in (links or {}).items():
            if chance and sender != receiver:
                self._links.setdefault(sender, {})[receiver] = chance
        self.serve_remote: dict[int, Callable[[str, bytes], bytes | None]] = {}
        """How each radio answers a remote AT command, which the model does not carry."""
        self._started = time.perf_counter()
        self._lock = threading.RLock()
        self._has_events = threading.Condition(self._lock)
        self._has_run = threading.Condition(self._lock)
        self._is_running = False

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._catch_up()
            try:
                yield
            finally:
                self._keep_running()
                self._has_run.notify_all()  # switching a radio off ends its sends

    def wait(self, send: Send) -> None:
        """Inside `held()`: lets the others go on until this send has an outcome."""
        self._keep_running()
        self._has_run.wait_for(lambda: send.outcome)

    def _reach(self, number: int, _: float) -> Mapping[int, float]:
        if self._is_one_room:
            return {other: 1.0 for other in self.air.radios if other != number}
        return self._links.get(number, {})

    def _catch_up(self) -> None:
        self._events.run(int((time.perf_counter() - self._started) * 1e6))

    def _keep_running(self) -> None:
        if self._is_running:
            self._has_events.notify()
        elif self._events.next_us is not None:
            self._is_running = True
            threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        """In a thread that lasts while the model has events to come."""
        with self._lock:
            while (next_us := self._events.next_us) is not None:
                self._has_events.wait(self._started + next_us / 1e6 - time.perf_counter())
                self._catch_up()
                self._has_run.notify_all()
            self._is_running = False
