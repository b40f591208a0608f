"""What ncee relies on in an XBee 3, checked on the virtual radio or on a real one.

    NCEE_TEST_PORT=/dev/ttyUSB0 pytest tests/testbed/virtual_xbee/test_contract.py

A real radio is restarted many times. Its saved settings are put back, and the only files touched
are in /flash/ncee_test. Digi's library and lrzsz are the independent clients.
"""

import contextlib
import hashlib
import os
import random
import subprocess

import pytest
from digi.xbee import filesystem
from digi.xbee.devices import XBeeDevice
from ncee_tools.at_client import search
from ncee_tools.at_client.files import RadioFiles
from ncee_tools.at_client.identity import check_suitable, identify
from ncee_tools.at_client.repl_client import RawRepl, RemoteError
from ncee_tools.at_client.session import RefusedError, open_session
from virtual_radios import BAUDS, radios_fixture  # noqa: F401

from testbed.virtual_xbee import ymodem
from testbed.virtual_xbee.adapter import LOW_LATENCY
from tools import need

REAL_PORT = os.environ.get("NCEE_TEST_PORT")
FOLDER = "ncee_test"


@pytest.fixture
def port(request, monkeypatch):
    if not REAL_PORT:
        monkeypatch.setattr(filesystem, "_GUARD_TIME", 0.8)
        monkeypatch.setattr(filesystem, "_READ_PORT_TIMEOUT", 0.1)  # a busy host answers late
        monkeypatch.setattr(ymodem, "PATIENCE_S", 0.5)
        yield request.getfixturevalue("radios")(adapter=LOW_LATENCY).port
        return
    if os.environ.get("PYTEST_XDIST_WORKER"):
        pytest.fail("one radio cannot serve several workers; run without -n")
    with open_session(REAL_PORT, BAUDS) as session:
        autostart = session.number("PS")
        restart_with_autostart(session, 0)  # a node's watchdog would strike in mid-test
    yield REAL_PORT
    with open_session(REAL_PORT, BAUDS) as session:
        session.reset()
        files = RadioFiles(session)
        for path in files.sizes():
            if path.startswith(f"{FOLDER}/"):
                files.remove(path)
        files.remove_directory(FOLDER)
        restart_with_autostart(session, autostart)


def restart_with_autostart(session, value):
    if session.number("PS") != value:
        session.set("PS", value)
        session.ask("WR")
        session.reset()


@pytest.fixture
def session(port):
    with open_session(port, BAUDS) as session:
        yield session


def switch_mode(port, mode, baud=None):
    """Until the next reset. Returns the radio's baud rate and identity."""
    with open_session(port, BAUDS) as session:
        session.set("AP", mode)
        session.change_baud(baud or session.line.baud)
        return session.line.baud, identify(session)


def test_it_is_an_xbee3_with_micropython(session):
    identity = identify(session)
    check_suitable(identity, None, as_node=True)
    assert identity.address.startswith(bytes.fromhex("0013A2"))  # Digi's prefix
    assert "Python" in identity.python


def test_the_escape_sequence_needs_silence_on_both_sides(session):
    guard_s = session.number("GT") / 1000
    session.leave()
    for text in (b"x+++", b"+++x"):
        assert session.line.read_until(rb"OK\r", guard_s + 0.1) is None
        session.line.write(text)
    assert session.line.read_until(rb"OK\r", guard_s + 0.2) is None
    assert session.number("GT") == guard_s * 1000


def test_command_mode_ends_by_itself(session):
    session.set("CT", 2)
    session.ask("AC")
    assert session.line.read_until(rb"never", 0.7) is None
    assert not search.answers(session.line, 0.2)
    assert search.escape(session.line, search.FACTORY_GUARD_S)


def test_a_wrong_command_or_value_is_refused(session):
    for command in ("QQ", "CH5", "AP3", "SH1"):
        with pytest.raises(RefusedError, match="ERROR"):
            session.ask(command)


def test_only_saved_settings_survive_a_reset(session):
    original = session.number("DL")
    try:
        session.set("DL", original ^ 1)
        session.reset()
        assert session.number("DL") == original
        session.set("DL", original ^ 2)
        session.ask("WR")
        session.reset()
        assert session.number("DL") == original ^ 2
    finally:
        session.set("DL", original)
        session.ask("WR")


def test_the_link_key_cannot_be_read(session):
    session.set("KY", bytes(range(0xA0, 0xB0)))
    assert "A1A2" not in session.ask("KY", ".*")[0]


def test_a_new_baud_rate_applies_after_the_reply(session):
    old = session.line.baud
    new = 57600 if old != 57600 else 38400
    session.change_baud(new)
    assert search.answers(session.line)
    session.line.set_baud(old)
    assert not search.answers(session.line, 0.2)
    session.line.set_baud(new)
    assert any(search.answers(session.line) for _ in range(2))  # the first ends a garbled line


def test_files_of_awkward_sizes_arrive_whole(session):
    session.change_baud(115200)
    files = RadioFiles(session)
    # 1A is YMODEM's padding, and 18 its cancel.
    wanted = {
        f"{FOLDER}/f{size}.bin": (b"\x18\x18+++\r\n\x1a" * 400)[-size:]
        for size in (1, 127, 128, 1024, 1025, 3000)
    }
    for path, data in wanted.items():
        files.upload(path, data)
    assert files.sizes(FOLDER) == {path: len(data) for path, data in wanted.items()}
    assert files.sha256(f"{FOLDER}/F1.BIN") == hashlib.sha256(b"\x1a").hexdigest()
    files.remove(f"{FOLDER}/f1.bin")
    with pytest.raises(RefusedError, match="ENOENT"):
        files.sha256(f"{FOLDER}/f1.bin")
    with pytest.raises(RefusedError, match="EEXIST"):
        session.ask(f"FS MD /flash/{FOLDER}")
    assert files.free_bytes() > 0


def test_a_cancelled_upload_returns_to_command_mode(session):
    session.ask(f"FS MD /flash/{FOLDER}")
    session.ask(f"FS PUT /flash/{FOLDER}/cut", ".*YMODEM.*")
    assert session.line.read_until(b"C", 5)
    session.line.write(search.CANCEL_TRANSFER + b"\r")
    assert any(search.answers(session.line) for _ in range(3))


def test_micropython_sees_the_radio(session):
    most = session.number("NP")
    session.set("AP", 4)
    session.set("SM", 0)
    session.leave()
    repl = RawRepl(session)
    repl.execute("import xbee, utime")
    assert repl.value("xbee.atcmd('NP')") == most
    assert repl.value("utime.ticks_diff(utime.ticks_add(0, -5), 0)") == -5
    with pytest.raises(RemoteError, match="ValueError"):
        repl.execute("xbee.transmit(xbee.ADDR_BROADCAST, bytes(256))")
    with pytest.raises(RemoteError, match="KeyError"):
        repl.execute("xbee.atcmd('QQ')")
    with pytest.raises(RemoteError, match="7114"):  # EALREADY, since SM is not 6
        repl.execute("xbee.XBee().sleep_now(10)")


def test_micropython_writes_a_file_once(session):
    session.ask(f"FS MD /flash/{FOLDER}")
    session.set("AP", 4)
    session.leave()
    repl = RawRepl(session)
    repl.execute(f"file = open('{FOLDER}/a', 'w'); file.write('one')")
    with pytest.raises(RemoteError, match="OSError"):
        repl.execute(f"open('{FOLDER}/b', 'w')")
    repl.execute("file.close()")
    with pytest.raises(RemoteError, match="OSError"):
        repl.execute(f"open('{FOLDER}/a', 'w')")
    assert RadioFiles(session).holds(f"{FOLDER}/a", b"one")


@pytest.mark.parametrize("mode", [1, 2])
def test_digis_device_class_opens_it(port, mode):
    baud, identity = switch_mode(port, mode)
    device = XBeeDevice(port, baud)
    device.open()
    try:
        assert bytes(device.get_64bit_addr().address) == identity.address
        assert device.operating_mode.code == mode
        device.set_parameter("NI", b"~}\x7d x")  # bytes that AP=2 escapes
        assert device.get_parameter("NI") == b"~}\x7d x"
    finally:
        device.close()


def test_digis_file_manager_uploads_to_it(port, tmp_path, monkeypatch):
    monkeypatch.setattr(ymodem, "PATIENCE_S", 3.0)
    data = random.Random(1).randbytes(2500)
    (tmp_path / "local").write_bytes(data)
    path = f"/flash/{FOLDER}/digi.bin"
    # A pty cannot be drained, so at 9600 baud a block would outlast the wait for its answer.
    device = XBeeDevice(port, switch_mode(port, 1, 115200)[0])
    device.open()
    try:
        manager = filesystem.LocalXBeeFileSystemManager(device)
        manager.connect()
        manager.put_file(str(tmp_path / "local"), path)
        assert manager.get_file_hash(path) == hashlib.sha256(data).hexdigest()
        entries = manager.list_directory(f"/flash/{FOLDER}")
        assert [(e.name, e.size) for e in entries if not e.is_dir] == [("digi.bin", 2500)]
        assert int(manager.get_usage_information()["free"]) > 0
        manager.remove_element(path)
        with pytest.raises(filesystem.FileSystemException, match="ENOENT"):
            manager.get_file_hash(path)
        manager.disconnect()
        assert device.get_parameter("AP") == b"\x01"
    finally:
        with contextlib.suppress(Exception):
            device.close()


@pytest.mark.parametrize("options", [[], ["--1k"]])
def test_lrzsz_uploads_to_it(port, tmp_path, options):
    sb = need("sb")
    data = random.Random(2).randbytes(3333)
    (tmp_path / "local").write_bytes(data)
    with open_session(port, BAUDS) as session:
        session.ask(f"FS MD /flash/{FOLDER}")
        session.ask(f"FS PUT /flash/{FOLDER}/sb.bin", ".*YMODEM.*")
        descriptor = os.open(port, os.O_RDWR | os.O_NOCTTY)
        try:
            command = [sb, "--quiet", *options, "local"]
            subprocess.run(
                command, stdin=descriptor, stdout=descriptor, cwd=tmp_path, timeout=60, check=True
            )
        finally:
            os.close(descriptor)
        assert RadioFiles(session).holds(f"{FOLDER}/sb.bin", data)
