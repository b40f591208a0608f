"""The flashed files from main.py on, in a child interpreter whose time the test moves."""

from contextlib import closing
from dataclasses import replace

import pytest
from rig import is_beacon, network, travel

from rsu_decoder.firmware_image.compiler import compile_image
from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.pipeline.decoder import PacketDecoder
from testbed import air
from testbed.interpreters.child import (
    BYTECODE_VERSION,
    GuestError,
    GuestInterrupt,
    Interpreter,
    find_micropython,
    write_files,
)

NET = network(downlink=False)


class Board:
    def __init__(self, seconds, typed=(), heard=(), is_alone=False):
        self.us, self.end_us = 0, seconds * 10**6
        self.typed, self.heard, self.is_alone = list(typed), list(heard), is_alone
        self.records, self.feeds_s, self.printed = [], [], b""

    def now_us(self):
        return self.us

    def spend(self, cpu_us):
        pass

    def sleep(self, duration_us):
        pass

    def set_interrupt_key(self, key):
        self.interrupt_key = key

    def receive(self):
        self.us += 25_000
        if self.us > self.end_us:
            raise GuestInterrupt
        return (
            air.Frame(air.virtual_address(2), self.heard.pop(), False, -60) if self.heard else None
        )

    def transmit(self, dest, payload, tx_options):
        if is_beacon(payload) or len(payload) > 95:  # which only tries the type of buffer
            return
        if self.is_alone or dest != air.virtual_address(0):
            raise OSError(7005, "not acknowledged")
        self.records.append(PacketDecoder(NET).decode(payload))

    def atcmd(self, command, value):
        return {"NP": 95, "TP": 0xFFFB, "EA": 0, "EC": 0, "AI": 0}[command]

    def urandom(self, size):
        return bytes(size)

    def uart_read(self):
        return self.typed.pop(0) if self.typed else b""

    def uart_write(self, data):
        self.printed += data

    def start_watchdog(self, timeout_ms, hard):
        self.watchdog = timeout_ms, hard

    def feed_watchdog(self):
        self.feeds_s.append(self.us // 10**6)


@pytest.fixture
def run(tmp_path):
    def run(board, app=None, **changes):
        route = {"next_hop": 0, "next_hop_address": air.virtual_address(0), "reading_ms": 0}
        route["report_ms"] = 0
        image = node_image(replace(NET.node_config(1), **route | changes), app)
        micropython = find_micropython()
        version = BYTECODE_VERSION if micropython else None
        write_files(tmp_path, compile_image(image, version, all_stubs=False))
        with (
            closing(Interpreter(board, tmp_path, micropython)) as interpreter,
            pytest.raises(GuestError, match="KeyboardInterrupt"),
        ):
            interpreter.execute("import main")
        return board

    return run


def test_the_default_application_sends_the_temperature_at_its_interval(run):
    records = run(Board(7), reading_ms=2000).records
    assert [(record.path, record.payload) for record in records] == [((1, 0), b"-5C")] * 3


def test_typed_lines_are_sent_whole_and_long_ones_are_refused(run):
    most = NET.shared_config.max_payload
    typed = [b"one\r\ntw", b"o\r\r" + b"x" * most + b"\n", *[b"y" * 60] * 40, b"\nend\n"]
    board = run(Board(4, typed))
    assert [record.payload for record in board.records] == [b"one", b"two", b"x" * most, b"end"]
    assert board.printed.count(b"not sent: the most is %d bytes" % most) == 1


@pytest.mark.parametrize(("is_alone", "last_feed_s"), [(False, 120), (True, 40)])
def test_the_watchdog_is_fed_until_the_radio_seems_deaf(run, is_alone, last_feed_s):
    board = run(Board(121, is_alone=is_alone), reading_ms=2000, deaf_reset_s=40)
    assert board.watchdog == (60_000, True)
    assert board.feeds_s == list(range(10, last_feed_s + 1, 10))


def test_a_node_whose_application_fails_still_relays(run):
    board = run(Board(1, heard=[travel(NET, (2, 1))]), b"def setup(node):\n    1 / 0\n")
    assert b"app error: ZeroDivisionError" in board.printed
    assert [record.path for record in board.records] == [(2, 1, 0)]


HOARDER = b"""
hoard = None
def setup(node):
    def grow():
        global hoard
        while True:
            hoard = [hoard]
    node.every(500, grow)
"""


@pytest.mark.skipif(not find_micropython(), reason="no micropython")
def test_a_relay_outlives_an_application_that_takes_the_whole_heap(run):
    class Late(Board):
        def receive(self):
            if self.us == 3_000_000:
                self.heard.append(travel(NET, (2, 1)))
            return super().receive()

    board = run(Late(11), HOARDER)
    assert b"out of heap" in board.printed
    assert [record.path for record in board.records] == [(2, 1, 0)]
    assert board.feeds_s[-1] >= 10


def test_one_allocation_that_fails_does_not_stop_the_application(run):
    app = b"def setup(node):\n node.every(900, lambda: node.send('a'))\n raise MemoryError\n"
    board = run(Board(2), app)
    assert b"running" in board.printed
    assert len(board.records) == 2


def test_no_byte_on_the_uart_interrupts_a_node(run):
    assert run(Board(0)).interrupt_key == -1


@pytest.mark.skipif(not find_micropython(), reason="no micropython")
def test_the_stand_in_lacks_what_a_radio_may_lack(run):
    board = run(Board(0), b"def setup(node):\n    enumerate([])\n")
    assert b"NameError" in board.printed


def test_a_radio_that_fails_to_receive_is_survived(run):
    class Flaky(Board):
        def receive(self):
            if (packet := super().receive()) or self.us % 100_000:
                return packet
            raise OSError(7005, "fault")

    assert len(run(Flaky(3), reading_ms=1000).records) == 3
