"""Pushes packets through a pty into a real `ncee rsu`, as fast as it takes them."""

import json
import subprocess
import tempfile
import time
from collections.abc import Sequence
from contextlib import closing
from functools import partial
from typing import IO, Any

from rsu_decoder.common.progress import Progress
from rsu_decoder.common.worker import Worker
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.stream import StreamDecoder
from rsu_decoder.store.database import RECORDS_FILE
from rsu_decoder.store.store import Store
from testbed.benches.daemon.processes import daemon_on_pty, resident_mb
from testbed.traffic import Traffic
from testbed.virtual_xbee.uart import Uart

_CHUNK_BYTES = 2048
_REFERENCE_BYTES = 2**20
_STALL_S = 30.0  # with no record for this long, the rest count as lost
_STEP = 1000  # packets between reports of progress


def load_row(
    network: Network, ncee: Sequence[str], packets: int, seed: int, progress: Progress
) -> dict[str, Any]:
    """The daemon stores, prints JSON and keeps its map. `ncee` is the command that starts it."""
    with tempfile.TemporaryFile() as frames, tempfile.TemporaryFile() as truth:
        for count, sent in enumerate(Traffic(network, seed).at_random(packets)):
            frames.write(sent.frame())
            truth.write(b"%d %a\n" % (sent.seq, list(sent.path)))
            if count % _STEP == 0:
                progress("making packets", count, packets)
        bare_rate = _bare_rate(network, frames)
        with daemon_on_pty(network, ncee, "--json") as (daemon, uart):
            row = _Run(daemon, uart, packets).measure(frames, truth, progress)
    with closing(Store(network.folder / RECORDS_FILE)) as store:
        stored = store.last_id()
    return {"test": "load", "packets": packets, "stored": stored, **row, "bare_per_s": bare_rate}


class _Run:
    def __init__(self, daemon: "subprocess.Popen[bytes]", uart: Uart, packets: int) -> None:
        self._daemon, self._uart, self._packets = daemon, uart, packets
        self._shown = 0

    def measure(self, frames: IO[bytes], truth: IO[bytes], progress: Progress) -> dict[str, Any]:
        frames.seek(0)
        truth.seek(0)
        assert self._daemon.stdout
        right, with_values, memory = 0, 0, {}
        start = end = time.perf_counter()
        workers = Worker("feed", partial(self._feed, frames)), Worker("watch", self._watch)
        try:
            for expected, line in zip(truth, self._daemon.stdout, strict=False):
                record = json.loads(line)
                right += expected == b"%d %a\n" % (record["seq"], record["path"])
                with_values += "values" in record
                self._shown, end = self._shown + 1, time.perf_counter()
                if self._shown in (self._packets // 10, self._packets):
                    memory[self._shown] = resident_mb(self._daemon.pid)
                if self._shown % _STEP == 0:
                    progress("running the daemon", self._shown, self._packets)
        finally:
            for worker in workers:
                worker.stop(0)
        return {
            "shown": self._shown,
            "right_and_in_order": right,
            "with_values": with_values,
            "per_s": round(self._shown / (end - start)) if self._shown else 0,
            "mb_at_tenth": memory.get(self._packets // 10),
            "mb_at_end": memory.get(self._packets),
        }

    def _feed(self, frames: IO[bytes], worker: Worker) -> None:
        while not worker.is_stopping and (data := frames.read(_CHUNK_BYTES)):
            self._uart.write(data)
            self._uart.drain()

    def _watch(self, worker: Worker) -> None:
        before = -1
        while self._shown != before:
            before = self._shown
            if not worker.sleep(_STALL_S):
                return
        self._daemon.terminate()


def _bare_rate(network: Network, frames: IO[bytes]) -> int:
    """Of the decoder alone, on the same bytes: the yardstick for this machine."""
    frames.seek(0)
    data, decoder = frames.read(_REFERENCE_BYTES), StreamDecoder(network)
    start = time.perf_counter()
    return round(len(decoder.feed(data)) / (time.perf_counter() - start))
