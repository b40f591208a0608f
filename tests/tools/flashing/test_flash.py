"""From each state that a radio can be in, to a working node."""

import logging
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from ncee_tools.at_client import search
from ncee_tools.at_client.serial_line import Line
from ncee_tools.at_client.session import open_session
from ncee_tools.flashing.export import export
from ncee_tools.flashing.flash import survey
from ncee_tools.flashing.job import Job
from polling import wait_until
from virtual_radios import (
    BAUDS,
    assert_works,
    files_on,
    flash_radio,
    make_network,
    node_files,
    radios_fixture,  # noqa: F401
    record_from,
    without_downlink,
)

from rsu_decoder.common import errors
from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.firmware_image import compiler as compiling
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import FILE_SYSTEM_BYTES, wanted_settings
from rsu_decoder.network.settings import BAUD_RATES
from rsu_decoder.network.settings_file import edit_settings
from rsu_decoder.serial_api.port import open_port
from testbed.air import virtual_address
from testbed.interpreters.child import find_micropython
from testbed.peripherals.file_system import FileSystem
from testbed.virtual_xbee.adapter import FTDI, Adapter
from testbed.virtual_xbee.parameters import Model

APP = b"def setup(node):\n    node.every(50, lambda: node.send('mine'))\n"
USED = {"TO": 1, "RR": 3, "RN": 5, "C8": 1, "BT": 1, "CA": 0}
# Starts the real firmware with a clock that jumps over the 20 s that a new leaf stays awake.
IMPATIENT_MAIN = b"""import machine, utime
if machine.reset_cause() == machine.PWRON_RESET:
    ticks_ms, start = utime.ticks_ms, utime.ticks_ms()
    utime.ticks_ms = lambda: ticks_ms() + 20000 * (ticks_ms() - start > 1500)
"""
needs_bytecode = pytest.mark.skipif(
    not (find_micropython() and compiling.compiler_for((1, 20))), reason="no bytecode here"
)


@pytest.fixture
def network(tmp_path):
    return make_network(tmp_path / "net")


class DeclinedError(Exception):
    pass


def warnings_for(radio, network, node=1, **options):
    """Declines them, and sees that the radio is then as it was."""

    def decline(warnings):
        raise DeclinedError(" | ".join(warnings))

    before = files_on(radio), radio.parameters.saved, radio.bundle
    with pytest.raises(DeclinedError) as caught:
        flash_radio(radio, network, node, confirm=decline, **options)
    assert (files_on(radio), radio.parameters.saved, radio.bundle) == before
    return str(caught.value)


def agree(warnings):
    assert warnings


def running_node(radios, network, node=1, app=None, files=(), **options):
    """As an earlier flash would have left it."""
    image = node_files(network, node, app)
    return radios(node, saved=wanted_settings(network, node), files=image | dict(files), **options)


@pytest.mark.parametrize(
    "saved",
    [{}, USED | {"AP": 2, "BD": 5, "MM": 2, "MY": 7, "EE": 1, "KY": b"k" * 16}],
    ids=["factory", "used"],
)
def test_a_radio_becomes_a_node(radios, network, saved):
    radio = radios(saved=saved)
    flash_radio(radio, network)
    assert wanted_settings(network, 1).items() <= radio.parameters.saved.items()
    assert all(radio.parameters[name] != value for name, value in USED.items())
    assert Network.open(network.folder).addresses[1] == radio.address
    assert assert_works(radios, network).payload == b"23C"


@pytest.mark.parametrize(
    ("changes", "python"),
    [
        ({"scheme": "bloom", "seal": "path"}, find_micropython()),
        ({"scheme": "list", "firmware": "digimesh"}, None),
    ],
    ids=["bloom", "digimesh under cpython"],
)
def test_each_kind_of_network(radios, tmp_path, changes, python):
    network = make_network(tmp_path / "net", **changes)
    model = Model.for_family(network.settings.radio.firmware)
    flash_radio(radios(model=model, micropython=python), network)
    assert_works(radios, network, model=model)


def test_a_second_flash_writes_only_what_changed(radios, network):
    radio = running_node(radios, network)
    assert not flash_radio(radio, network).plan.upload
    written = flash_radio(radio, network, app=APP).plan.upload
    assert {path.partition(".")[0] for path in written} == {"lib/ncee_app", "lib/ncee_config"}
    assert assert_works(radios, network).payload == b"mine"


def test_the_bench_build_comes_and_goes(radios, network):
    network = without_downlink(network)  # as the bench's build is
    radio = running_node(radios, network)
    ordinary = files_on(radio)
    flash_radio(radio, network, bench=True)
    assert sum(map(len, files_on(radio).values())) > sum(map(len, ordinary.values())) + 1000
    flash_radio(radio, network)
    assert files_on(radio) == ordinary


@needs_bytecode
def test_stale_sources_do_not_hide_new_bytecode(radios, network):
    stale = node_files(network, 2, as_source=True) | {"lib/node_firmware/gone.py": b"old"}
    radio = radios(saved=wanted_settings(network, 2), files=stale)
    flash_radio(radio, network)
    assert [path for path in files_on(radio) if path.endswith(".py")] == ["main.py"]
    assert_works(radios, network)


def test_the_old_programs_watchdog_does_not_strike_in_an_upload(radios, network):
    program = b"import machine\nmachine.WDT(timeout=60000)\nprint('armed')"
    radio, printed = radios(saved={"AP": 4, "PS": 1}, files={"main.py": program}), []
    radio.on_print = printed.append
    radio.reset()
    wait_until(lambda: b"armed" in b"".join(printed))
    write, watchdogs = radio.storage.write, set()
    radio.storage.write = lambda data: (watchdogs.add(radio.board.watchdog_due), write(data))
    flash_radio(radio, network, confirm=agree)
    assert watchdogs == {float("inf")}


@needs_bytecode
def test_refused_bytecode_gives_way_to_the_other_kind(radios, network, caplog):
    radio = radios(model=Model(python="MicroPython v1.12"))  # but it loads only version 6
    flash_radio(radio, network)
    assert "refused the bytecode" in caplog.text
    assert files_on(radio) == node_files(network)
    assert_works(radios, network)


def test_without_a_compiler_it_installs_source(radios, network, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "mpy_cross_v6_1", None)
    radio = radios(model=Model(python="MicroPython v1.20.0"))
    with pytest.raises(InputError, match="pip install"):
        flash_radio(radio, network)
    network = without_downlink(network)
    with caplog.at_level(logging.WARNING):
        flash_radio(radio, network)
    with pytest.raises(ValueError, match="pip install") as hint:
        errors.require("mpy_cross_v6_1", "flash")
    assert str(hint.value) in caplog.text
    assert_works(radios, network)


def test_a_node_that_becomes_the_rsu_gives_up_its_keys(radios, network):
    rsu = running_node(radios, network, 2, files={"notes.txt": b"mine"})
    flash_radio(rsu, network, 0, confirm=agree)
    assert files_on(rsu) == {"notes.txt": b"mine"}
    assert (rsu.parameters.saved["AP"], rsu.parameters.baud) == (2, 921600)
    running_node(radios, Network.open(network.folder))
    assert record_from(rsu.port, network).path == (1, 0)


def test_a_users_files_are_kept_or_asked_about(radios, network):
    kept = {"data/log.csv": b"1,2", "lib/sensor.py": b"", "odd name/x": b"x"}
    in_the_way = {"main.py": b"print(1)", "main.mpy": b"M", "node_firmware/__init__.py": b"#"}
    radio = radios(files=kept | in_the_way)
    radio.bundle = "print(2)"
    warnings = warnings_for(radio, network)
    assert all(f"/flash/{path} " in warnings for path in in_the_way)
    assert "bundled" in warnings
    flash_radio(radio, network, confirm=agree)
    assert kept.items() <= files_on(radio).items()
    assert_works(radios, network)


@pytest.mark.parametrize("node", [0, 1])
def test_a_users_application_is_not_dropped_unasked(radios, network, node):
    assert "ncee_app" in warnings_for(running_node(radios, network, app=APP), network, node)


def test_it_warns_of_two_radios_with_one_id_and_one_with_two(radios, network):
    network = network.with_address(1, virtual_address(9)).with_address(2, virtual_address(1))
    radio = radios(1)
    warnings = warnings_for(radio, network)
    assert "node 1 is already the radio 0013A200FE000009" in warnings
    assert "this radio is already node 2" in warnings
    flash_radio(radio, network, confirm=agree)
    assert Network.open(network.folder).addresses == {0: virtual_address(0), 1: radio.address}


def test_a_full_radio_is_formatted_only_on_request(radios, network):
    log = {"log.csv": bytes(FILE_SYSTEM_BYTES - 8 * 2048)}
    radio = radios(files=log)
    with pytest.raises(RadioError, match=r"--format.*log\.csv"):
        flash_radio(radio, network)
    assert files_on(radio) == log
    flash_radio(radio, network, format=True)
    assert "log.csv" not in files_on(radio)


@pytest.mark.parametrize(
    ("model", "way_out"),
    [
        (Model(firmware=0x1012), "Zigbee.*install the 802.15.4 function set"),
        (Model(hardware=0x1744, firmware=0x10EF), "an S1.*neither a node nor.*use an XBee 3"),
        (
            Model(hardware=0x2247, firmware=0x2003),
            "S2C.*use an XBee 3, and keep this one for the RSU",
        ),
        (Model(firmware=0x2003), "too old for a node; install 200B"),
        (Model(firmware=0x3014), 'firmware = "digimesh"'),
    ],
)
def test_an_unsuitable_module_is_refused_untouched(radios, network, model, way_out):
    radio = radios(model=model)
    before = radio.parameters.saved
    with pytest.raises(RadioError, match=way_out):
        flash_radio(radio, network)
    assert (files_on(radio), radio.parameters.saved) == ({}, before)


def test_a_failing_application_is_reported_and_still_relays(radios, network):
    with pytest.raises(RadioError, match=r"application failed with.*ZeroDivisionError"):
        flash_radio(running_node(radios, network), network, app=b"def setup(node): 1 // 0")
    running_node(radios, Network.open(network.folder), 2)
    rsu = radios(0, saved=wanted_settings(network, 0))
    assert record_from(rsu.port, network, source=2).path == (2, 1, 0)


@pytest.mark.parametrize("bad_writes", [1, 99])
def test_each_file_is_verified(radios, network, bad_writes):
    radio = running_node(radios, network)
    write, left = radio.storage.write, iter(range(bad_writes))
    radio.storage.write = lambda data: write(data if next(left, None) is None else data[::-1])
    if bad_writes == 1:
        flash_radio(radio, network, app=APP)
        assert assert_works(radios, network).payload == b"mine"
    else:
        with pytest.raises(RadioError, match="intact"):
            flash_radio(radio, network, app=APP)
        assert radio.parameters.saved["PS"] == 0


def test_each_setting_is_verified(radios, network):
    app = b"import xbee\ndef setup(node): xbee.atcmd('CH', 20)"
    with pytest.raises(RadioError, match="did not keep CH=C"):
        flash_radio(running_node(radios, network), network, app=app)


def test_a_script_that_prints_does_not_confuse_a_survey(radios, network):
    radio = running_node(radios, network, files={"main.mpy": b"M"})
    done = threading.Event()

    def chatter():
        while not done.wait(0.02):
            radio.uart.write(b"12\r\nOK\r\nERROR\r\n\r\n")

    with open_session(radio.port, BAUDS[::-1]) as session, ThreadPoolExecutor() as pool:
        pool.submit(chatter)
        try:
            plan = survey(session, Job(network, 1)).plan
        finally:
            done.set()
    assert (plan.upload, plan.remove) == ({}, ["main.mpy"])
    assert plan.settings.keys() == {"*S", "SA", "DM"}  # which `running_node` leaves open


@needs_bytecode
@pytest.mark.parametrize("source_fits", [True, False])
def test_an_export_makes_a_working_node(radios, network, tmp_path, source_fits):
    network = without_downlink(network) if source_fits else network
    export(Job(network, 1), tmp_path / "out")
    apps = sorted((tmp_path / "out").glob("*/lib/ncee_app.*"))
    assert [app.read_bytes()[:2] for app in apps] == ([b"im"] if source_fits else [b"M\6", b"M\5"])
    flash = tmp_path / "out/flash"
    paths = [tmp_path / "out", *(tmp_path / "out").rglob("*")]
    assert not any(path.stat().st_mode & 0o077 for path in paths)
    radio = radios(files={str(p.relative_to(flash)): p.read_bytes() for p in flash.rglob("*.*")})
    with open_session(radio.port, BAUDS) as session:
        *lines, last = (tmp_path / "out/settings.txt").read_text().splitlines()
        for line in lines:
            if not line.startswith("#"):
                session.ask(line.removeprefix("AT"))
        assert last == "ATFR"
        session.reset()
    assert_works(radios, network)


def test_it_depends_on_no_error_text_and_works_behind_a_slow_adapter(radios, network):
    radio = radios(adapter=FTDI)
    radio.file_commands.hides_errors = True
    flash_radio(radio, network)
    flash_radio(radio, network, bench=True)
    assert_works(radios, network)


def test_the_second_line_of_a_reply_is_not_taken_for_the_next(radios):
    radio = radios(adapter=Adapter(latency_s=0.002, longest_gap_s=0.03))
    with open_session(radio.port, BAUDS) as session:
        for _ in range(15):
            session.ask_at_length("PYB", r"\D*(\d+) bytes.*")
            assert session.ask("VR", ".+")[0] == "2014"


def test_a_running_node_ignores_ctrl_c_and_what_follows_it(radios, network):
    radio = radios()
    flash_radio(radio, network)
    with open_port(radio.port, 115200) as line:
        line.write(b"ATCN\r\x03\x03import machine; machine.reset()\r\x04\x03")
        assert_works(radios, network)
        assert b">>>" not in line.read(4096)


def test_a_flashed_radio_refuses_remote_commands(radios, network):
    radio, captured = radios(), radios(2)
    assert captured.ask_remote(radio.address, "NI", b"mine") == b"\0"
    flash_radio(radio, network)
    flash_radio(captured, network, 2)
    assert captured.ask_remote(radio.address, "NI", b"mine") is None


@pytest.mark.parametrize(
    "model", [Model(0x2E42, 0x2003), Model(0x5247, 0x2010), Model(0x4247, 0x2002)], ids=str
)
def test_a_module_with_no_fit_micropython_serves_as_the_rsu(radios, network, model):
    rsu = radios(0, model=model)
    flash_radio(rsu, network, 0)
    flash_radio(radios(), network)
    assert record_from(rsu.port, network).path == (1, 0)


def test_an_s1_is_called_an_s1(radios, network):
    with pytest.raises(RadioError, match="an S1") as refusal:
        flash_radio(radios(0, model=Model(0x1744, 0x10EF)), network, 0)
    assert "igbee" not in str(refusal.value)


@pytest.mark.parametrize(("clean_baud", "recorded"), [(460800, 460800), (115200, None)])
def test_the_rsus_line_runs_as_fast_as_it_is_clean(radios, network, clean_baud, recorded):
    rsu = radios(0, adapter=Adapter(latency_s=0.001, clean_baud=clean_baud))
    flash_radio(rsu, network, 0)
    assert Network.open(network.folder).rsu_bauds.get(rsu.address) == recorded
    assert (BAUD_RATES[rsu.parameters.saved["BD"]], rsu.uart.baud) == (clean_baud, clean_baud)
    assert rsu.parameters.saved["NI"] == " "


def test_a_limit_on_the_rsus_rate_is_remembered(radios, network):
    rsu = radios(0)
    for limit, kept in (230400, 230400), (None, 230400), (115200, 115200), (None, 115200):
        flash_radio(rsu, network, 0, max_baud=limit)
        assert rsu.uart.baud == kept


def test_each_file_counts_as_whole_units_of_flash(radios, network):
    files = node_files(network)
    free = -(-sum(map(len, files.values())) // 2048) * 2048 + 2048  # enough, byte for byte
    radio = radios(files={"log": bytes(FILE_SYSTEM_BYTES - 2048 - free)})
    with pytest.raises(RadioError, match=f"has {free} bytes free and needs"):
        flash_radio(radio, network)


def test_a_second_rsu_is_flashed_with_no_warning(radios, network):
    flash_radio(radios(9), network, 0)
    assert Network.open(network.folder).rsu_addresses == (virtual_address(0), virtual_address(9))


def test_an_earlier_releases_main_is_replaced_unasked(radios, network):
    main = b"from node_firmware.boot import run\nrun()\n"
    flash_radio(radios(files={"main.py": main}), network)
    assert_works(radios, network)


def test_what_cannot_fit_is_refused_before_anything_is_written(radios, network):
    radio = radios()
    with pytest.raises(InputError, match="heap"):
        flash_radio(radio, network, bench=True, bytecode="none")
    assert not files_on(radio)


def test_a_cable_flash_clears_what_was_pushed(radios, network):
    pushed = {"lib/ncee_9.py": b"x", "lib/ncee_10.gen": b"y", "lib/ncee_11.keep": b""}
    radio = running_node(radios, network, files=pushed | {"lib/ncee_try": b""})
    assert not flash_radio(radio, network).plan.upload
    assert files_on(radio) == node_files(network)
    assert radio.storage.free_bytes == FileSystem(node_files(network)).free_bytes
    assert Network.open(network.folder).flashed[1].free_flash == radio.storage.free_bytes


def test_an_rsu_does_not_leave_its_nodes_channel_unasked(radios, network):
    rsu = radios(0, saved=wanted_settings(network, 0) | {"CH": 26})
    assert "the nodes may still be on channel 26" in warnings_for(rsu, network, 0)


@pytest.mark.parametrize("way", ["a pty", "pulses of DTR", "the reset button"])
def test_a_sleeping_leaf_is_woken_and_flashed(radios, network, monkeypatch, way):
    edit_settings(network.folder / "network.toml", ("node", "leaves"), [2])
    edit_settings(network.folder / "network.toml", ("node", "reading_s"), 0)
    network = Network.open(network.folder)
    files = node_files(network, 2)
    started = files | {"main.py": IMPATIENT_MAIN + files["main.py"]}
    radio = radios(2, saved=wanted_settings(network, 2), files=started, has_dtr=way == "a pty")

    def pulse_dtr(*_):  # which a pty does not carry
        for _ in range(20):
            radio.pulse_wake_pin()
            time.sleep(0.03)

    if way == "pulses of DTR":
        monkeypatch.setattr(Line, "pulse_dtr", pulse_dtr)
    elif way == "the reset button":
        monkeypatch.setattr(logging.getLogger(search.__name__), "warning", lambda _: radio.reset())
    wait_until(lambda: radio.is_asleep)
    flash_radio(radio, network, 2, confirm=agree)
    assert (radio.parameters["SM"], files_on(radio)) == (6, files)
