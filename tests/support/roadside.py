"""A scripted radio on a pty, and daemons to read it."""

import functools
import os
import threading
from contextlib import ExitStack, contextmanager

import pytest
from cli import running
from networks import make_settings
from polling import wait_until

from rsu_decoder.common.files import replace_file
from rsu_decoder.daemon import conversation, folder_watch, intake, port_reader, sink
from rsu_decoder.daemon.daemon import Daemon
from rsu_decoder.network.create import create_network, new_network
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import wanted_settings
from rsu_decoder.pipeline.record import Record
from rsu_decoder.serial_api.framer import Framer
from rsu_decoder.store import writer
from testbed.virtual_xbee.api_frames import frame, parse_transmit
from testbed.virtual_xbee.uart import Uart

SMALL = {"nodes": 8, "max_hops": 4, "symbols": 32}


@functools.cache
def small_network(**changes):
    """With no folder."""
    return new_network(make_settings(**SMALL | changes), seed=1)


def small_folder(tmp_path, **changes):
    return create_network(tmp_path / "net", make_settings(**SMALL | changes), seed=1)


def edit(network, old, new):
    path = network.folder / "network.toml"
    text = path.read_text("utf-8")
    assert old in text
    replace_file(path, text.replace(old, new, 1).encode())  # a daemon may be reading it
    return Network.open(network.folder)


def record(path=(3, 2, 0), **changes):
    known = {"source": path[0], "hops": len(path) - 1, "path": path}
    return Record(**{"time": 1000.0, "seq": 1, "status": "unique", **known, **changes})


def lossy_records(now):
    """Five minutes in which relay 1 loses every third packet of nodes 2 and 3."""
    paths = [(1, 0), (2, 1, 0), (3, 1, 0), (4, 0), (5, 4, 0)]
    return [
        record(path, seq=turn, time=now - 300 + 5 * turn + path[0] / 2)
        for turn in range(60)
        for path in paths
        if path[1] != 1 or (turn + path[0]) % 3
    ]


class ScriptedRadio:
    """`port` is a link to the pty, so that it can be unplugged. `answers` may be changed."""

    def __init__(self, network, port, api_mode=2):
        self.port, self.api_mode, self.baud = str(port), api_mode, 115200
        self.answers = wanted_settings(network, 0) | {"AP": api_mode, "VR": 0x200B}
        self.transmitted = []
        self.queries = []
        self.plug()

    def plug(self):
        self._uart = Uart(lambda: None, self.baud)
        os.symlink(self._uart.port, self.port)
        self._is_plugged = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._is_plugged:
            self._is_plugged = False
            self._thread.join()
            os.unlink(self.port)
            self._uart.close()

    def write(self, *pieces):
        """A reply to a query may come between two pieces."""
        for piece in pieces:
            self._uart.drain()
            self._uart.write(piece)

    def hear(self, sent):
        self.write(*(one.frame(escaped=self.api_mode == 2) for one in sent))

    def _serve(self):
        framer = Framer()
        while self._is_plugged:
            framer.api_mode = self.api_mode
            for body in framer.feed(self._uart.read(0.01)):
                if request := parse_transmit(body):
                    self.transmitted.append(request)
                    continue
                self.queries.append(name := body[2:4].decode())
                if isinstance(value := self.answers.get(name), int):
                    reply = b"\x88" + body[1:4] + b"\0" + value.to_bytes(1 + (value > 255), "big")
                    self._uart.write(frame(reply, escaped=self.api_mode == 2))


class Roadside:
    """A network folder, its radio, and a daemon in this process."""

    def __init__(self, tmp_path, stack):
        self.network = small_folder(tmp_path)
        self.radio = ScriptedRadio(self.network, tmp_path / "ttyUSB0")
        self.records = []
        stack.callback(self.radio.unplug)
        self._running = stack.enter_context(ExitStack())

    def start(self, port=None, on_record=None, capture=None, **outputs):
        on_record = on_record or self.records.append
        self.sink = sink.Sink(self.network, sink.Outputs(**outputs), on_record=on_record)
        self.health = self._running.enter_context(self.sink).health
        self._running.enter_context(Daemon(self.sink, port or self.radio.port, capture=capture))
        return self

    def stop(self):
        self._running.close()

    def expect(self, sent):
        """These packets, and no others, have come since the last call."""
        wait_until(lambda: len(self.records) >= len(sent))
        assert [(r.seq, r.path) for r in self.records] == [(s.seq, s.path) for s in sent]
        taken = self.records[:]
        self.records.clear()
        return taken


def shorten_waits(monkeypatch):
    for module, name, value in (
        (conversation, "REPLY_S", 0.05),
        (conversation, "LAST_BEACON_S", 0.004),
        (intake, "IDLE_S", 0.02),
        (writer, "RETRY_S", 0.02),
        (port_reader, "RETRY_S", (0.01, 0.05)),
        (sink, "CHORES_S", 0.02),
        (folder_watch, "LOOK_S", 0.01),
    ):
        monkeypatch.setattr(module, name, value)


@pytest.fixture(name="roadside")
def roadside_fixture(tmp_path, monkeypatch):
    shorten_waits(monkeypatch)
    with ExitStack() as stack:
        yield Roadside(tmp_path, stack)


@contextmanager
def rsu_command(roadside, *flags, **options):
    """`ncee rsu`, once it is reading."""
    radio = roadside.radio
    radio.queries.clear()
    with running("rsu", roadside.network.folder, "--port", radio.port, *flags, **options) as daemon:
        wait_until(lambda: radio.queries or daemon.poll() is not None)
        yield daemon
