"""`ncee flash` and `ncee doctor` as they are typed."""

import errno
import hashlib
import json
import signal
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import pytest
import serial
from ncee_tools import main
from ncee_tools.at_client import choice
from ncee_tools.at_client.files import RadioFiles
from ncee_tools.at_client.repl_client import RawRepl
from ncee_tools.at_client.serial_line import open_line
from ncee_tools.at_client.session import open_session
from ncee_tools.diagnosis import selftest
from ncee_tools.diagnosis.examine import check_adapter
from polling import wait_until
from virtual_radios import (
    BAUDS,
    files_on,
    make_network,
    node_files,
    radios_fixture,  # noqa: F401
    without_downlink,
)

from rsu_decoder.downlink.generations import generation_file
from rsu_decoder.firmware_image import vocabulary
from rsu_decoder.network.description import Description
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import flashed_settings, wanted_settings
from rsu_decoder.network.settings_file import edit_settings
from rsu_decoder.serial_api.port import Candidate, open_port
from testbed.air import RadioModel, virtual_address
from testbed.interpreters.child import find_micropython
from testbed.virtual_xbee.adapter import FTDI
from testbed.virtual_xbee.ether import Ether
from testbed.virtual_xbee.parameters import Model


@pytest.fixture
def network(tmp_path):
    return make_network(tmp_path / "net").with_address(1, virtual_address(1))


@pytest.fixture
def checks(monkeypatch):
    """Chooses the checks of the self-test, which together take seconds. With no names, all."""
    every = selftest.CHECKS

    def choose(*names):
        monkeypatch.setattr(selftest, "CHECKS", {name: every[name] for name in names or every})

    choose("SHA-256", "embedding", "speed")
    return choose


@pytest.fixture
def ncee(monkeypatch, capsys, checks):
    """In this process, where waits are short and the only ports are those that a test lists."""
    monkeypatch.setattr(choice, "candidate_ports", list)
    monkeypatch.setattr(choice, "can_ask", bool)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(*words, status=0):
        monkeypatch.setattr(sys, "argv", ["ncee", *map(str, words)])
        returned = main.main()
        output = capsys.readouterr()
        assert returned == status, output
        return output

    return run


def node(radios, network, number=1, *, saved=(), files=(), app=None, **options):
    is_source = "lib/node_firmware/__init__.py" in dict(files) or not options.get("micropython", 1)
    image = node_files(network, number, app, as_source=is_source) | dict(files)
    saved = flashed_settings(network, number) | dict(saved)
    return radios(number, saved=saved, files=image, **options)


def findings(ncee, radio, *words, status=0):
    output = ncee("doctor", *words, "--port", radio.port, "--json", status=status).out
    rows = map(json.loads, output.splitlines())
    return {row["check"]: f"{row['status']} {row['detail']}" for row in rows}


def test_a_flash_with_a_name_and_an_application_from_notepad(ncee, radios, network, tmp_path):
    radio = radios(2)
    (tmp_path / "app.py").write_text("# café\r\ndef setup(node):\r\n    pass\r\n", "utf-16")
    words = ["--node", 2, "--port", radio.port, "--name", "gate", "--app", tmp_path / "app.py"]
    output = ncee("flash", network.folder, *words)
    assert output.out.startswith("Flashed node 2 (gate): radio 0013A200FE000002")
    assert "Uploading" in output.err
    assert Network.open(network.folder).spell([2, 1, 0]) == "gate → 1 → RSU"
    assert "its own application" in findings(ncee, radio, network.folder)["files"]
    (tmp_path / "app.py").unlink()
    moved = network.folder.rename(tmp_path / "moved")
    assert "0 files written" in ncee("flash", moved, *words[:4]).out
    (moved / "apps/app.py").write_text("def setup(node): return 2")
    assert "is not today's" in findings(ncee, radio, moved, status=1)["files"]
    (moved / "apps/app.py").unlink()
    assert "correct [apps]" in ncee("flash", moved, *words[:4], status=2).err


def test_an_application_never_replaces_another_of_its_name(ncee, network, tmp_path):
    for node, text in (1, "setup = 1"), (2, "setup = 2"), (1, "setup = 1"):
        (tmp_path / "app.py").write_text(text)
        out = tempfile.mkdtemp(dir=tmp_path)
        ncee("flash", network.folder, "--node", node, "--app", tmp_path / "app.py", "--export", out)
    network = Network.open(network.folder)
    assert network.settings.apps == {1: "apps/app.py", 2: "apps/app-2.py"}
    assert (network.app(1), network.app(2)) == (b"setup = 1", b"setup = 2")


def test_a_dry_run_changes_nothing_and_shows_no_key(ncee, radios, network):
    radio = radios(2, files={"main.py": b"mine"})
    before = dict(radio.parameters.applied), sorted(map(bytes, network.folder.iterdir()))
    words = ["--node", 2, "--port", radio.port, "--name", "gate", "--dry-run"]
    text = ncee("flash", network.folder, *words).out
    assert "write  main.py" in text
    assert "set    AP from 0 to 4" in text
    assert "warning: /flash/main.py" in text
    assert network.secrets.link_key.hex() not in text.lower()
    assert (radio.parameters.saved, sorted(map(bytes, network.folder.iterdir()))) == before
    assert files_on(radio) == {"main.py": b"mine"}
    assert 2 not in Network.open(network.folder).addresses
    assert Network.open(network.folder).name(2) == "2"


def test_a_script_must_say_yes_to_warnings(ncee, radios, network):
    network.with_address(1, virtual_address(1))
    words = ["flash", network.folder, "--node", 1, "--port", radios(7).port]
    assert "add --yes" in ncee(*words, status=2).err
    assert "Warning: node 1 is already" in ncee(*words, "--yes").err


def test_ctrl_c_says_what_to_do(ncee, radios, network, monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(RadioFiles, "upload", interrupt)
    ncee("flash", network.folder, "--node", 1, "--port", radios(1).port, status=130)
    assert "run the same command again" in caplog.text


def test_nothing_is_sent_to_a_port_that_was_not_chosen(ncee, radios, network, monkeypatch):
    radio = radios(1)
    assert "no USB serial port" in ncee("flash", network.folder, "--rsu", status=1).err
    monkeypatch.setattr(choice, "candidate_ports", lambda: [Candidate(radio.port, "adapter")])
    assert radio.port in ncee("flash", network.folder, "--rsu", status=2).err
    assert "nothing was sent" in ncee("doctor").out
    assert radio.uart.last_byte_at < 0


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--node 3", "no node '3'"),
        ("--node 0", "--rsu"),
        ("--node 1 --name 12", "add a letter"),
        ("--node 1 --name rsu", "already called"),
        ("--rsu --bench", "does not go with --rsu"),
        ("--rsu --max-baud 9600", "below the 115200"),
        ("--node 1 --max-baud 9600", "does not go with --node"),
        ("--node 1 --export out --dry-run", "does not go with --export"),
        ("--node 1 --export net", "exists already"),
        ("--node 1 --app absent.py", "cannot read absent.py"),
        ("--node 1 --app broken.py", "broken.py, line 2"),
        ("--node 1 --app idle.py", "no setup(node)"),
        ("--node 1 --app huge.py", "over 64 KB"),
    ],
)
def test_a_mistake_is_one_line(ncee, network, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    for name, text in {"broken": "x = 1\ndef (", "idle": "x = 1", "huge": "#" * 70000}.items():
        (tmp_path / f"{name}.py").write_text(text)
    (line,) = ncee("flash", "net", *words.split(), status=2).err.splitlines()
    assert message in line


@pytest.mark.parametrize("python", dict.fromkeys([find_micropython(), None]), ids=bool)
def test_the_doctor_passes_a_good_node_and_tells_no_secret(ncee, radios, network, checks, python):
    checks()
    radio = node(radios, network, micropython=python)
    node(radios, network, 2)
    before = files_on(radio), radio.parameters.saved
    found = findings(ncee, radio, network.folder)
    passed = ("SHA-256", "timer step", "embedding", "failed send", "neighbours", "restart", "files")
    passed += ("adapter", "sleep", "file writing", "flash space", "last reset", "retuning")
    assert [check for check in passed if not found[check].startswith("ok")] == []
    assert (files_on(radio), radio.parameters.saved) == before
    secrets, config = network.secrets, network.node_config(1)
    hashes = [hashlib.sha256(data).digest() for data in before[0].values()]
    for secret in (secrets.link_key, config.key, config.beacon_key, config.signatures, *hashes):
        assert secret.hex() not in str(found).lower()
        assert repr(secret)[2:-1] not in "".join(found.values())


def test_the_doctor_knows_the_rsu_and_a_new_radio(ncee, radios, network):
    rsu = radios(0, saved=wanted_settings(network, 0))
    assert "ok    role         the RSU" in ncee("doctor", network.folder, "--port", rsu.port).out
    assert "not a node" in findings(ncee, radios(5))["self-test"]
    assert "run 'ncee flash'" in findings(ncee, radios(6), network.folder, status=1)["role"]


def broken_sum(network):
    """Firmware that adds nothing at any hop."""
    files = node_files(network, as_source=True)
    name = "lib/node_firmware/schemes/__init__.py"
    patch = b"""
def load(kind, load=load):
    scheme = load(kind)
    scheme.steps = lambda config: [lambda *_: 0] * config.max_hops
    return scheme
"""
    return files | {name: files[name] + patch}


@pytest.mark.parametrize(
    ("fault", "check", "message"),
    [
        (lambda _: {"saved": {"CH": 20}}, "settings", "CH (channel) is 14, and should be C"),
        (lambda _: {"saved": {"TO": 1}}, "settings", "TO (transmit options) is 1, and should be 0"),
        (lambda _: {"saved": {"PS": 0}}, "restart", "PS is 0"),
        (lambda _: {"saved": {"AP": 1}}, "self-test", "AP is not 4"),
        (lambda _: {"files": {"lib/ncee_config.py": b"1/0"}}, "self-test", "does not load"),
        (lambda _: {"app": b"def setup(node): x"}, "restart", "application fails: NameError"),
        (lambda _: {"address": virtual_address(9)}, "role", "0013A200FE000001 is on record"),
        (lambda _: {"model": Model(firmware=0x1012)}, "radio", "Zigbee"),
        (
            lambda network: {"files": broken_sum(network), "micropython": None},
            "embedding",
            "wrong answer",
        ),
    ],
)
def test_the_doctor_finds_a_fault(ncee, radios, network, fault, check, message):
    network = without_downlink(network)
    options = fault(network)
    radio = radios(**options) if "model" in options else node(radios, network, **options)
    finding = findings(ncee, radio, network.folder, status=1)[check]
    assert finding.startswith("fail")
    assert message in finding


def test_the_doctor_sees_a_withdrawn_key_and_another_network(ncee, radios, network, tmp_path):
    radio = node(radios, network)
    revoked = replace(network.secrets, revocations={1: 1})
    revoked.save(network.folder / "secrets.json")
    assert "has been revoked" in findings(ncee, radio, network.folder, status=1)["files"]
    other = make_network(tmp_path / "other", seed=2)
    assert "another network" in findings(ncee, radio, other.folder, status=1)["role"]


def test_the_doctor_passes_a_radio_from_before_the_network_grew(ncee, radios, network):
    radio = node(radios, network)
    ncee("grow", network.folder, "--nodes", network.settings.nodes + 2)
    assert findings(ncee, radio, network.folder)["files"].startswith("note from when the network")


def test_flashing_says_when_a_radio_leaves_another_network(ncee, radios, network, tmp_path):
    radio, other = node(radios, network), make_network(tmp_path / "other", seed=2)
    flags = "--node", 1, "--port", radio.port, "--dry-run"
    assert "leaves the network" in ncee("flash", other.folder, *flags).out
    assert "leaves the network" not in ncee("flash", network.folder, *flags).out


def test_a_folder_that_cannot_record_the_flash_is_refused_first(ncee, radios, network, monkeypatch):
    def forbid(*_):
        raise PermissionError(errno.EACCES, "Permission denied")

    radio = radios(2)
    with monkeypatch.context() as patch:
        patch.setattr(type(network.folder), "mkdir", forbid)  # root may write anywhere
        said = ncee("flash", network.folder, "--node", 2, "--port", radio.port, status=2).err
    assert ("cannot change" in said, files_on(radio)) == (True, {})


def test_each_trouble_with_a_port_has_its_message(ncee, radios, monkeypatch, tmp_path):
    radio = radios()
    with open_port(radio.port, 9600):
        assert "is busy" in findings(ncee, radio, status=1)["radio"]
    assert "no port" in ncee("doctor", "--port", tmp_path / "absent", status=1).err

    def forbid(_):
        raise serial.SerialException(errno.EACCES, "Permission denied")

    monkeypatch.setattr(serial.Serial, "open", forbid)  # root may open anything
    assert "dialout" in findings(ncee, radio, status=1)["radio"]


def test_the_doctor_tests_a_chain_node_behind_a_slow_adapter(ncee, radios, tmp_path):
    network = make_network(tmp_path / "chain", scheme="chain").with_address(1, virtual_address(1))
    found = findings(ncee, node(radios, network, adapter=FTDI), network.folder)
    assert found["embedding"] == "ok 2 hops of chain give the known answer"
    assert "--speed " in found["speed"]


def test_the_doctor_names_what_a_radio_lacks(ncee, radios, network, monkeypatch, checks):
    checks("built-ins")
    monkeypatch.setitem(vocabulary.MODULES, "xbee", frozenset({"transmit", "feed"}))
    found = findings(ncee, node(radios, network), network.folder, status=1)
    assert found["built-ins"].startswith("fail it lacks xbee.feed;")


def test_the_doctor_passes_a_node_that_runs_from_source_files(ncee, radios, network):
    network = without_downlink(network)
    radio = node(radios, network, files=node_files(network, as_source=True))
    found = findings(ncee, radio, network.folder)
    assert found["files"].startswith("ok up to date, as source")
    # Compiling the firmware a second time may not fit what is left of the heap.
    assert found["embedding"].startswith(("ok", "note not checked: the test needs more heap"))


@pytest.mark.parametrize(
    ("transmit", "eagain"),
    [("raises", True), ("counters", False), ("counters", True), ("silent", True)],
)
def test_the_doctor_tells_what_digi_leaves_open(radios, network, checks, transmit, eagain):
    checks("failed send", "sleep")
    ether = Ether(model=RadioModel(transmit=transmit, eagain=eagain))
    model = Model(ticks_count_sleep=eagain)
    radio = node(radios, network, ether=ether, model=model, saved={"PS": 0})
    with open_session(radio.port, BAUDS[::-1]) as session:
        results = selftest.SelfTest(RawRepl(session)).run()
        send, sleep = (result.detail for result in results)
    assert send.endswith(f"--transmit {transmit}{' --eagain' * eagain})")
    assert sleep.startswith("ticks_ms counts sleep" if eagain else "ticks_ms stands still")


def test_the_doctor_sees_a_radio_that_a_program_cannot_retune(radios, network, checks):
    checks("retuning")
    radio, _ = node(radios, network, saved={"PS": 0}), node(radios, network, 2)
    atcmd = radio.atcmd
    radio.atcmd = lambda name, value: None if name == "AC" else atcmd(name, value)
    with open_session(radio.port, BAUDS[::-1]) as session:
        test = selftest.SelfTest(RawRepl(session))
        result = wait_until(lambda: (one := next(test.run())).status != "note" and one)
    assert result.status == "fail"
    assert "after a program has changed CH" in result.detail


def test_an_rsu_from_an_earlier_release_gets_a_note_and_a_wrong_one_fails(ncee, radios, network):
    rsu = radios(0, saved=flashed_settings(network, 0) | {"RN": 0, "CA": 0x41})
    assert findings(ncee, rsu, network.folder)["settings"].startswith("note RN and CA not set")
    rsu.parameters.set("BT", 1)
    assert "BT (Bluetooth) is 1" in findings(ncee, rsu, network.folder, status=1)["settings"]


@pytest.mark.parametrize(
    ("timer", "said"), [("1\n", "at most 1 ms"), ("16\n", "echo 1 | sudo tee")]
)
def test_the_doctor_says_how_to_cut_an_adapters_latency(radios, tmp_path, timer, said):
    with open_line(radios().port) as line:
        (folder := tmp_path / Path(line.name).name).mkdir()
        (folder / "latency_timer").write_text(timer)
        assert said in check_adapter(line, tmp_path).detail


def test_the_doctor_goes_by_what_was_pushed(ncee, radios, network, checks):
    checks("random bytes")
    settings = network.folder / "network.toml"
    edit_settings(settings, ("node", "reading_s"), 7)
    wanted = Description.unpack(Network.open(network.folder).node_config(1).description)
    pushed = generation_file(wanted, network.secrets.shared_keys(0), 60, b"")
    radio = node(radios, network, files={"lib/ncee_1.gen": pushed, "lib/ncee_2.keep": b""})
    assert findings(ncee, radio, network.folder)["files"].startswith("ok")
    edit_settings(settings, ("node", "reading_s"), 8)
    assert "run 'ncee push'" in findings(ncee, radio, network.folder, status=1)["files"]


def test_the_doctor_passes_an_earlier_releases_node(ncee, radios, network):
    network = without_downlink(network)
    config = network.node_config(1).source().replace("leaf = False\n", "").encode()
    files, factory = {"lib/ncee_config.py": config}, {"RN": 0, "CA": 0x32}
    radio = node(radios, network, saved=factory, files=files, app=b"setup = id")
    found = findings(ncee, radio, network.folder)
    assert found["files"].startswith("note an earlier release's")
    assert found["settings"].startswith("note RN and CA")
