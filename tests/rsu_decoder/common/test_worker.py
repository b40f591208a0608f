import socket
import threading

import pytest
from polling import wait_until

from rsu_decoder.common.health import Health
from rsu_decoder.common.worker import Worker

FOR_EVER = 3600


@pytest.mark.parametrize("wait", ["sleep", "idle", "select"])
def test_a_stop_ends_every_kind_of_wait_and_a_wake_all_but_sleep(wait):
    turns = []

    def work(worker):
        with socket.create_server(("127.0.0.1", 0)) as quiet:
            while not worker.is_stopping:
                turns.append(None)
                getattr(worker, wait)(*([[quiet], []] if wait == "select" else []), FOR_EVER)

    worker = Worker("test", work)
    start = 2 if wait == "select" else 1  # the first select only makes ready
    wait_until(lambda: len(turns) == start)
    worker.wake()
    if wait != "sleep":
        wait_until(lambda: len(turns) == start + 1)
    assert worker.stop(30)
    assert len(turns) == start + (wait != "sleep")


def test_a_failure_is_kept_and_reported():
    health = Health()
    worker = Worker("sums", lambda _: 1 / 0, health)
    worker.join()
    assert "the sums thread has died (ZeroDivisionError" in health.problems["thread"]
    with pytest.raises(ZeroDivisionError):
        worker.check()


def test_a_thread_is_stuck_only_until_it_moves_again():
    now, is_free = [0.0], threading.Event()
    health = Health(lambda: now[0])
    worker = Worker("slow", lambda _: is_free.wait(), health, stuck_s=10)
    now[0] = 11
    assert "the slow thread is stuck" in health.problems["thread"]
    assert not worker.stop(0)
    is_free.set()
    worker.join()
    assert not health.problems
