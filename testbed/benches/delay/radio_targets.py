"""The targets that use the ring procedure: real radios, and virtual ones in virtual time."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from math import inf

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import line_baud
from rsu_decoder.serial_api.framer import Framer
from rsu_decoder.serial_api.port import open_port
from testbed.benches.delay.probes import SERIAL_BITS_PER_BYTE, RoundTripTimer
from testbed.benches.delay.ring import Ring
from testbed.sim.engines import ChildEngine, Engine, LocalEngine
from testbed.sim.medium import Medium, TracedFrame
from testbed.sim.station import Station
from testbed.sim.tally import Trail
from testbed.topology.links import LinkTable
from testbed.virtual_xbee import api_frames
from testbed.virtual_xbee.adapter import Adapter, Pacer

_READ_TIMEOUT_US = 100_000
_NO_APP = b"def setup(node): pass\n"


@contextmanager
def hardware_ring(network: Network, url: str) -> Iterator[Ring]:
    addresses = {node: address for node, address in network.addresses.items() if node != wire.RSU}
    if len(addresses) < 2:
        raise InputError(
            "the bench needs two nodes or more; flash each with 'ncee flash NET --node ID --bench'"
        )
    baud = line_baud(network, network.addresses.get(wire.RSU))
    radio = replace(network.settings.radio, baud=baud)
    with open_port(url, radio.baud, timeout=_READ_TIMEOUT_US / 1e6) as port:
        with suppress(AttributeError, ValueError, OSError, NotImplementedError):
            port.set_low_latency_mode(True)  # on Linux, it cuts an FTDI adapter's 16 ms to 1
        yield Ring(network, RoundTripTimer(port, radio, time.perf_counter, time.sleep), addresses)


@contextmanager
def virtual_ring(
    network: Network,
    seed: int,
    micropython: str | None,
    *,
    delay_us: int = 0,
    links: LinkTable | None = None,
    adapter: Adapter | None = None,
) -> Iterator[Ring]:
    """A node's processing takes what it takes on this host, plus `delay_us`.

    Without `links`, all radios hear each other perfectly.
    """
    nodes = range(1, network.settings.max_hops + 1)
    medium = Medium(network, links or LinkTable.desk([wire.RSU, *nodes]), seed, cpu_speed=inf)
    port = _VirtualPort(medium, network.settings.radio.baud, adapter)
    with ExitStack() as stack:
        for node in nodes:
            image = node_image(network.node_config(node, bench=True), _NO_APP)
            engine: Engine = LocalEngine(image, seed)
            if micropython:
                engine = ChildEngine(image, seed, micropython, metered=True)
            station = stack.enter_context(closing(Station(medium, node, engine, told=True)))
            station.receive_delay_us = delay_us
            station.power(True)
            while not (station.is_at_rest or station.errors):  # it boots, and tries its radio
                medium.run(medium.now_us + _READ_TIMEOUT_US)
        timer = RoundTripTimer(
            port, network.settings.radio, lambda: medium.now_us / 1e6, port.sleep
        )
        yield Ring(network, timer, {node: medium.addresses[node] for node in nodes})


class _VirtualPort:
    """The RSU's radio and its serial line. Reading is what moves time on."""

    def __init__(self, medium: Medium, baud: int, adapter: Adapter | None) -> None:
        self._medium, self._baud = medium, baud
        self._pacer = Pacer(adapter, 0) if adapter else None
        self._byte_us = 1e6 * SERIAL_BITS_PER_BYTE / baud
        self._framer = Framer(2)
        self._received = bytearray()
        medium.add_radio(wire.RSU, self._hear)

    @property
    def in_waiting(self) -> int:
        return len(self._received)

    def read(self, size: int) -> bytes:
        medium = self._medium
        deadline_us = medium.now_us + _READ_TIMEOUT_US
        while not self._received and medium.now_us < deadline_us:
            medium.run(min(medium.next_us or deadline_us, deadline_us))
        data = bytes(self._received[:size])
        del self._received[:size]
        return data

    def sleep(self, duration_s: float) -> None:
        self._medium.run(self._medium.now_us + round(1e6 * duration_s))

    def write(self, data: bytes) -> int:
        for request in filter(None, map(api_frames.parse_transmit, self._framer.feed(data))):
            start_us = self._after_sending(data)
            trail = Trail((wire.RSU,), is_report=True)
            self._medium.send(wire.RSU, request.destination, request.payload, start_us, trail)
        return len(data)

    def _hear(self, frame: TracedFrame) -> None:
        data = api_frames.receive_frame(frame.sender, frame.payload, frame.rssi_dbm)
        batches = [(self._after_sending(data) / 1e6, data)]
        if self._pacer:
            batches = [
                *self._pacer.batches(self._medium.now_us / 1e6, data, self._baud, with_gaps=False)
            ]
        for time_s, batch in batches:
            self._medium.at(round(1e6 * time_s), partial(self._received.extend, batch))

    def _after_sending(self, data: bytes) -> int:
        return self._medium.now_us + round(len(data) * self._byte_us)
