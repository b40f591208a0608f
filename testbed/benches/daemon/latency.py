"""The time from a frame's last byte to its record: on standard output, and at an MQTT subscriber.

One thread writes frames on a fixed schedule and waits for the output, so both ends are read from
one clock. A pty adds neither the serial line's time nor an adapter's.
"""

import logging
import os
import select
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from rsu_decoder.common.errors import InputError, NceeError
from rsu_decoder.common.progress import Progress
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt_connection import Connection, Dialer
from testbed.benches.daemon.processes import daemon_on_pty, mosquitto, with_connection
from testbed.traffic import Traffic
from testbed.virtual_xbee.uart import Uart

_LOW_PER_S = 20  # the daemon's threads are all asleep when each frame comes
_MAX_RUN_S, _MIN_RUN_S = 15.0, 0.25
_PACKETS_TO_A_SECOND = 10_000  # of the bench's size, for each second of each run here
_WARM_UP = 20
_PATIENCE_S = 30.0
_BITS_PER_BYTE = 10

Receive = Callable[[float], int]
"""Waits up to so many seconds, and returns how many records came."""

_log = logging.getLogger(__name__)


def latency_rows(
    network: Network, ncee: Sequence[str], packets: int, seed: int, progress: Progress
) -> list[dict[str, Any]]:
    """For each output, at a low rate and at the most that the serial line carries."""
    run_s = min(max(packets / _PACKETS_TO_A_SECOND, _MIN_RUN_S), _MAX_RUN_S)
    traffic, rows = Traffic(network, seed), list[dict[str, Any]]()

    def measure(output: str, uart: Uart, receive: Receive) -> None:
        progress(f"timing the way to {output}", 0, 0)
        rows.extend({"to": output} | row for row in _rows(traffic, uart, receive, run_s))

    with daemon_on_pty(network, ncee, "--json") as (daemon, uart):
        assert daemon.stdout
        measure("stdout", uart, partial(_lines, daemon.stdout.fileno()))
    try:
        with mosquitto(network) as broker:

            def subscribe(connection: Connection) -> None:
                connection.subscribe(f"{network.settings.mqtt.topic}/+/records/#", 1)
                flags = "--quiet", "--mqtt", str(broker.address)
                with daemon_on_pty(network, ncee, *flags) as (_, uart):
                    measure("mqtt", uart, partial(_messages, connection))

            with_connection(Dialer(network, broker, "bench"), subscribe)
    except InputError as error:
        _log.warning("the way to an MQTT subscriber is not timed: %s", error)
    return rows


def _rows(traffic: Traffic, uart: Uart, receive: Receive, run_s: float) -> Iterator[dict[str, Any]]:
    frames = [sent.frame() for sent in traffic.at_random(_WARM_UP)]
    line_per_s = round(uart.baud / _BITS_PER_BYTE / float(np.mean(list(map(len, frames)))))
    _delays_s(frames, line_per_s, uart, receive)
    for per_s in (_LOW_PER_S, line_per_s):
        frames = [sent.frame() for sent in traffic.at_random(round(per_s * run_s))]
        median, p99 = np.percentile(_delays_s(frames, per_s, uart, receive), (50, 99)) * 1000
        figures = {"median_ms": round(float(median), 3), "p99_ms": round(float(p99), 3)}
        yield {"per_s": per_s, "packets": len(frames), **figures}


def _delays_s(frames: Sequence[bytes], per_s: int, uart: Uart, receive: Receive) -> list[float]:
    """Records come in the order of their frames."""
    sent_at: list[float] = []
    delays_s: list[float] = []
    start = time.perf_counter()
    while len(delays_s) < len(frames):
        has_more = len(sent_at) < len(frames)
        wait_s = start + len(sent_at) / per_s - time.perf_counter() + _PATIENCE_S * (not has_more)
        if wait_s > 0:
            count, now = receive(wait_s), time.perf_counter()
            delays_s += [now - at for at in sent_at[len(delays_s) :][:count]]
        elif has_more:
            sent_at.append(time.perf_counter())
            uart.write(frames[len(sent_at) - 1])
        else:
            raise NceeError(f"only {len(delays_s)} of {len(frames)} records came from the daemon")
    return delays_s


def _lines(pipe: int, wait_s: float) -> int:
    return os.read(pipe, 2**16).count(b"\n") if select.select([pipe], [], [], wait_s)[0] else 0


def _messages(connection: Connection, wait_s: float) -> int:
    if messages := connection.receive(wait_s):
        connection.acknowledge(messages)
    return len(messages)
