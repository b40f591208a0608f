"""The virtual radio beyond the contract: the air, resets, the prompt and its limits."""

import contextlib
import socket
import subprocess
import threading

import pytest
from digi.xbee.devices import XBeeDevice
from ncee_tools.at_client.files import RadioFiles
from ncee_tools.at_client.repl_client import RawRepl
from ncee_tools.at_client.serial_line import open_line
from ncee_tools.at_client.session import RefusedError, open_session
from networks import make_settings
from polling import wait_until
from virtual_radios import (
    BAUDS,
    make_network,
    packets_at,
    radios_fixture,  # noqa: F401
    record_from,
    shorten_waits,
)

from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.network.create import new_network
from rsu_decoder.network.radio_setup import FILE_SYSTEM_BYTES, FILE_UNIT_BYTES
from rsu_decoder.serial_api.framer import Framer
from rsu_decoder.serial_api.frames import ModemStatus, TransmitStatus, parse, transmit_frame
from rsu_decoder.serial_api.port import open_port
from testbed.air import virtual_address
from testbed.interpreters.child import find_micropython
from testbed.virtual_xbee import python
from testbed.virtual_xbee.ether import Ether
from testbed.virtual_xbee.parameters import Model
from testbed.virtual_xbee.rsu import rsu_on_pty
from testbed.virtual_xbee.serve import serve_radios
from tools import need

API = {"AP": 2, "BD": 7, "MY": 0xFFFE}
KEY = bytes(range(16))
INTERPRETERS = pytest.mark.parametrize(
    "micropython",
    dict.fromkeys([find_micropython(), None]),
    ids=lambda path: "micropython" if path else "cpython",
)


def next_event(line, kind):
    framer = Framer(2)
    return wait_until(
        lambda: [e for e in map(parse, framer.feed(line.read(4096))) if isinstance(e, kind)]
    )[0]


@pytest.mark.parametrize("firmware", ["802.15.4", "digimesh"])
def test_digis_device_class_receives_from_the_rsus_radio(tmp_path, firmware):
    payloads = [b"first", b"\x7e\x7d\x11\x13", bytes(range(65))]
    with rsu_on_pty(make_network(tmp_path / "net", firmware=firmware)) as rsu:
        device = XBeeDevice(rsu.port, 115200)
        device.open()
        try:
            assert rsu.wait_for_host(0)
            for payload in payloads:
                rsu.hear(virtual_address(2), payload, -61)
                message = device.read_data(30)
                assert message.data == payload
                assert message.remote_device.get_64bit_addr().address == virtual_address(2)
        finally:
            device.close()


def test_a_slow_host_loses_nothing_from_the_rsus_radio(tmp_path):
    payloads = [number.to_bytes(90, "big") for number in range(1000)]  # more than a pty holds
    with rsu_on_pty(make_network(tmp_path / "net")) as rsu, packets_at(rsu.port) as next_packet:
        hearing = threading.Thread(
            target=lambda: [rsu.hear(virtual_address(1), payload, -50) for payload in payloads]
        )
        hearing.start()
        assert [next_packet().payload for _ in payloads] == payloads
        hearing.join()


@pytest.mark.parametrize(
    "difference", [{}, {"CH": 13}, {"ID": 1}, {"MM": 1}, {"EE": 1}, {"SM": 1}], ids=str
)
def test_only_a_radio_with_the_same_settings_acknowledges(radios, difference):
    sender, receiver = radios(1, saved=API), radios(2, saved=API | difference)
    with open_port(sender.port, 115200, timeout=0.02) as line:
        line.write(transmit_frame(receiver.address, b"hello", 2, frame_id=7))
        assert next_event(line, TransmitStatus) == TransmitStatus(7, 1 if difference else 0)


@pytest.mark.parametrize("key", [KEY, KEY[::-1]], ids=["same", "other"])
def test_another_key_delivers_garbage(radios, key):
    sender = radios(1, saved=API | {"EE": 1, "KY": KEY})
    receiver = radios(2, saved=API | {"EE": 1, "KY": key})
    with packets_at(receiver.port) as next_packet:
        assert sender.transmit(receiver.address, b"hello there") == "sent"
        payload = next_packet().payload
    assert len(payload) == 11
    assert (payload == b"hello there") == (key == KEY)


def test_only_linked_radios_of_one_family_hear_each_other(radios):
    ether = Ether({(1, 2): 1, (2, 1): 1, (1, 4): 1, (4, 1): 1})
    one, two, three = (radios(number, ether=ether) for number in (1, 2, 3))
    mesh = radios(4, ether=ether, model=Model.for_family("digimesh"), saved={"ID": 0x3332})
    assert [one.transmit(other.address, b"x") for other in (two, three, mesh)] == [
        "sent",
        "no_ack",
        "no_ack",
    ]


def test_factory_radios_are_a_serial_cable_with_short_addresses(radios):
    one, two, api = radios(1), radios(2), radios(3, saved=API | {"MY": 5})
    with open_line(one.port) as near, open_line(two.port) as far:
        near.write(b"a" * 150 + b"!")
        assert far.read_until(b"!", 30) == b"a" * 150 + b"!"
    with packets_at(api.port) as next_packet:
        one.transmit(api.address, b"x")
        assert next_packet().sender is None


def test_a_reset_is_announced_in_api_mode(radios):
    radio = radios(saved=API)
    with open_port(radio.port, 115200, timeout=0.02) as line:
        radio.reset()
        assert next_event(line, ModemStatus).is_reset


@INTERPRETERS
def test_a_reset_boots_the_files_that_were_uploaded(radios, micropython):
    radio = radios(saved={"AP": 4, "PS": 1}, micropython=micropython)
    with open_session(radio.port, BAUDS) as session:
        files = RadioFiles(session)
        files.upload("main.py", b"import greeting")
        for word in (b"one", b"two"):
            files.sizes()
            files.upload("lib/greeting.py", b"print('%s' * 2)" % word)
            session.reset()
            assert session.line.read_until(word * 2, 30)


@pytest.mark.parametrize("response", ["HARD_RESET", "SOFT_RESET"])
def test_a_watchdog_outlives_its_program(radios, response):
    radio = radios(saved={"AP": 4})
    with open_session(radio.port, BAUDS) as session:
        session.set("DL", 9)
        session.leave()
        repl = RawRepl(session)
        repl.execute(f"import machine; machine.WDT(timeout=300, response=machine.{response})")
        assert session.line.read_until(b"virtual XBee 3", 30)
        assert radio.parameters["DL"] == (0 if response == "HARD_RESET" else 9)


@INTERPRETERS
def test_the_prompt(radios, micropython, monkeypatch):
    monkeypatch.setattr(python, "STUBBORN_S", 0.1)
    with open_line(radios(saved={"AP": 4}, micropython=micropython).port) as line:

        def typed(keys, answer):
            line.write(keys)
            assert line.read_until(answer, 30), keys

        typed(b"6 * 8\x7f7\r", b"\r\n42\r\n>>> ")
        typed(b"def f():\r  return 'a' * 3\r\rf()\r", b"'aaa'")
        typed(b"1 / 0\r", b"ZeroDivisionError")
        typed(b"\x05import sys\rprint(len(f()) * 111)\x04", b"333")
        typed(b"import time; print('z' * 2); time.sleep(10**9)\r", b"zz")
        typed(b"\x03", b"KeyboardInterrupt")
        typed(b"\x05print('y' * 2)\rwhile True: pass\x04", b"yy")
        typed(b"\x03", b"KeyboardInterrupt.*>>> ")
        typed(b"kept = 1\r\x04", b"soft reboot.*>>> ")
        typed(b"kept\r", b"NameError")


def test_micropython_has_a_small_heap_and_a_short_queue(radios):
    if not find_micropython():
        pytest.skip("no MicroPython here")
    node, other = radios(1, saved={"AP": 4}), radios(2)
    with open_session(node.port, BAUDS) as session:
        repl = RawRepl(session)
        with pytest.raises(RadioError, match="MemoryError"):
            repl.execute("bytearray(100000)")
        for number in range(9):
            other.transmit(node.address, bytes((number,)))
        repl.execute("import xbee; frames = [xbee.receive() for _ in range(9)]")
        assert repl.value("[f['payload'][0] for f in frames if f]") == [0, 1, 2, 3]


def test_only_a_format_gives_space_back(radios):
    radio = radios(files={"log": bytes(FILE_SYSTEM_BYTES - 2 * FILE_UNIT_BYTES), "last": b""})
    with open_session(radio.port, BAUDS) as session:
        files = RadioFiles(session)
        files.remove("log")
        assert files.free_bytes() == 0
        with pytest.raises(RefusedError, match="EEXIST"):
            session.ask("FS PUT last")
        with pytest.raises(RadioError, match="is full"):
            files.upload("b", bytes(1000))
        files.format()
        assert (files.sizes(), files.free_bytes()) == ({}, FILE_SYSTEM_BYTES - FILE_UNIT_BYTES)


def test_paths_stay_inside_the_radio(radios):
    radio = radios()
    with open_session(radio.port, BAUDS) as session:
        for command in ("MD /flash/../../out", "PUT ../x", "RM /flash", "MD /flash/a*b", "GET /"):
            with pytest.raises(RefusedError):
                session.ask(f"FS {command}")
        assert session.ask("FS CD ../../..", "/.*")[0] == "/"
    assert radio.storage.entries("/flash") == {"lib": None}


def test_lrzsz_downloads_from_it(radios, tmp_path):
    data = bytes(range(256)) * 9
    radio = radios(files={"log.bin": data})
    near, far = socket.socketpair()  # on a pty, rb's flushes lose bytes and force slow retries
    near.settimeout(0.01)
    with near, far, open_session(radio.port, BAUDS) as session:
        session.ask("FS GET log.bin", ".*YMODEM.*")
        command = [need("rb"), "--quiet"]
        with subprocess.Popen(command, stdin=far, stdout=far, cwd=tmp_path) as receiver:

            def has_finished():
                near.sendall(session.line.read_until(b".+", 0.01) or b"")
                with contextlib.suppress(TimeoutError):
                    session.line.write(near.recv(4096))
                return receiver.poll() is not None

            try:
                wait_until(has_finished)
            finally:
                receiver.kill()
    assert (tmp_path / "log.bin").read_bytes() == data


@INTERPRETERS
def test_served_radios_run_the_network(tmp_path, micropython, monkeypatch):
    shorten_waits(monkeypatch)
    network = make_network(tmp_path / "net")
    with serve_radios(network, blank=False, micropython=micropython) as ports:
        assert record_from(ports[0], network, source=2).path == (2, 1, 0)


def test_too_many_beacons_for_real_time_are_refused():
    network = new_network(make_settings(nodes=200, max_hops=3, scheme="list"), seed=1)
    with (
        pytest.raises(InputError, match="--links"),
        serve_radios(network, blank=False, micropython=None),
    ):
        pass


SLEEPER = b"""
import machine, xbee
machine.WDT(timeout=1500, response=machine.HARD_RESET)
radio = xbee.XBee()
radio.sleep_now(600000, True)
has_run_on = machine.reset_cause() == machine.PWRON_RESET
print("woken", radio.wake_reason() == xbee.PIN_WAKE, xbee.receive(), has_run_on)
"""


def test_a_sleeping_radio_is_deaf_and_its_watchdog_rests(radios):
    saved = {"AP": 4, "PS": 1, "SM": 6}
    leaf, other = radios(1, saved=saved, files={"main.py": SLEEPER}, has_dtr=False), radios(2)
    wait_until(lambda: leaf.is_asleep)
    with open_line(leaf.port) as line:
        assert other.transmit(leaf.address, b"x") == "no_ack"
        line.write(b"+++")
        assert line.read_until(rb"OK|woken", 1.6) is None
        leaf.pulse_wake_pin()
        assert line.read_until(b"woken True None True", 30)


def test_power_lost_in_a_write_restarts_the_radio(radios):
    program = b"import uos\nif not uos.listdir('lib'):\n open('lib/a', 'w').close()\n"
    program += b" file = open('b', 'w')\n file.write('0123456789' * 9)\n file.close()\nprint('up')"
    radio = radios(saved={"AP": 4}, files={"main.py": program})
    radio.storage.changes_until_power_cut = 3  # the write
    with open_session(radio.port, BAUDS) as session:
        session.set("PS", 1)
        session.ask("WR")
        session.reset()
        assert session.line.read_until(b"up", 30)
    assert radio.storage.changes_until_power_cut is None
    assert radio.storage.files.get("b") != b"0123456789" * 9


def test_a_served_nodes_exception_is_shown_with_its_line(tmp_path, caplog):
    network = make_network(tmp_path / "net")
    (app := network.folder / "app.py").write_text("def setup(node):\n    node.every(20, lambda: x)")
    with serve_radios(network.with_app(2, app), blank=False, micropython=find_micropython()):
        wait_until(lambda: caplog.messages)
    (message,) = caplog.messages
    assert message.startswith(f"node 2: {app}, line 2: NameError")
