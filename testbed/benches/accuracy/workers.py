"""Spreads seeded trials over processes. The counts do not depend on how many there are."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from itertools import chain, islice
from math import ceil

from rsu_decoder.common.errors import NceeError, require
from rsu_decoder.common.progress import Progress
from rsu_decoder.common.waiting import wait_in_slices
from testbed.benches.intervals import confidence_interval
from testbed.benches.results import Row

BLOCK_PACKETS = 250  # a few seconds at most at the paper's sizes, so the bar keeps moving


@dataclass(frozen=True)
class Trial:
    """`count(packets, seed)` gives the errors for each of `labels`, on the same packets."""

    labels: Sequence[Row]
    count: Callable[[int, Sequence[int]], Sequence[int]]
    stream: Sequence[int]
    """Joins the seed, so that a point's packets do not depend on what else is run."""


def blocks(packets: int, seed: int, stream: Sequence[int]) -> Iterator[tuple[int, Sequence[int]]]:
    """A trial's packets in parts: the size and the seed of each."""
    for start in range(0, packets, BLOCK_PACKETS):
        yield min(BLOCK_PACKETS, packets - start), (seed, *stream, start)


def measure(
    trials: Sequence[Trial], packets: int, seed: int, jobs: int, progress: Progress, stage: str
) -> list[Row]:
    """A row for each label of each trial, in order."""
    in_turn = zip(*(blocks(packets, seed, trial.stream) for trial in trials), strict=True)
    waiting = chain.from_iterable(map(enumerate, in_turn))
    total = ceil(packets / BLOCK_PACKETS) * len(trials)
    errors = [[0] * len(trial.labels) for trial in trials]
    running: dict[Future[Sequence[int]], int] = {}
    progress(stage, 0, total)
    with _pool(min(jobs, total)) as pool:
        for done in range(1, total + 1):
            for index, block in islice(waiting, 2 * jobs - len(running)):
                running[pool.submit(trials[index].count, *block)] = index
            future = wait_in_slices(
                lambda slice_s: wait(running, slice_s, FIRST_COMPLETED).done
            ).pop()
            counts = errors[running.pop(future)]
            for place, count in enumerate(future.result()):
                counts[place] += count
            progress(stage, done, total)
    return [
        label | _rate(count, packets)
        for trial, counts in zip(trials, errors, strict=True)
        for label, count in zip(trial.labels, counts, strict=True)
    ]


def _rate(errors: int, packets: int) -> Row:
    low, high = confidence_interval(errors, packets)
    return {
        "packets": packets,
        "errors": errors,
        "error_rate": errors / packets,
        "ci_low": float(f"{low:.4g}"),
        "ci_high": float(f"{high:.4g}"),
    }


@contextmanager
def _pool(jobs: int) -> Iterator[ProcessPoolExecutor]:
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _prepare_worker)
    try:
        with _interrupt_held():
            for _ in range(jobs):
                pool.submit(int)  # starts a worker
        yield pool
    except BrokenProcessPool as error:
        raise NceeError("a worker died, perhaps for want of memory; try fewer --jobs") from error
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


@contextmanager
def _interrupt_held() -> Iterator[None]:
    """Ctrl-C waits for the block's end, and never reaches a worker that starts inside it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    import_module("numpy")  # a limit reaches only the libraries that are loaded
    require("threadpoolctl", "bench").threadpool_limits(1)  # the processes are the parallelism
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
