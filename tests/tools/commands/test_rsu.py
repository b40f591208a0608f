import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from cli import json_lines, ncee, refusal
from polling import wait_until
from roadside import edit, roadside_fixture, rsu_command  # noqa: F401

from rsu_decoder.store.query import Filter, stored_records
from testbed.traffic import Traffic
from tools import need


def stored(roadside):
    return list(stored_records(roadside.network.folder / "records.db", Filter()))


@pytest.mark.parametrize(("stop", "mode"), [(signal.SIGINT, 2), (signal.SIGTERM, 1)])
def test_it_shows_stores_and_captures_the_same_records(roadside, tmp_path, stop, mode):
    radio, capture = roadside.radio, tmp_path / "capture.bin"
    radio.api_mode = radio.answers["AP"] = mode
    sent = list(Traffic(roadside.network).at_random(50))
    capture.write_bytes(sent[0].frame(escaped=mode == 2))
    with rsu_command(roadside, "--json", "--capture", capture) as daemon:
        radio.hear(sent[1:])
        shown = [json.loads(daemon.stdout.readline()) for _ in sent[1:]]
        daemon.send_signal(stop)
        assert daemon.wait() == 0
    assert shown == [record.to_json() for record in stored(roadside)]
    decoded = json_lines("decode", roadside.network.folder, capture, "--json")
    assert [tuple(record["path"]) for record in decoded] == [one.path for one in sent]
    assert decoded[1:] == [record | {"time": None} for record in shown]


def test_after_kill_9_the_database_holds_all_that_was_shown(roadside):
    sent = list(Traffic(roadside.network).at_random(3000))
    with rsu_command(roadside, "--json") as daemon:
        threading.Thread(target=roadside.radio.hear, args=(sent,), daemon=True).start()
        lines = [daemon.stdout.readline() for _ in range(500)]
        daemon.kill()
        lines += [line for line in daemon.stdout if line.endswith("\n")]
    kept = [record.to_json() for record in stored(roadside)]
    assert kept[: len(lines)] == list(map(json.loads, lines))


def test_files_that_cannot_grow_are_reported_and_survived(roadside, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (80_000, 80_000))

    sent = list(Traffic(roadside.network).at_random(2500))
    with rsu_command(roadside, "--capture", tmp_path / "capture", preexec_fn=limit) as daemon:
        threading.Thread(target=roadside.radio.hear, args=(sent,), daemon=True).start()
        assert all("RSU" in daemon.stdout.readline() for _ in sent)
        daemon.terminate()
        log = daemon.stderr.read()
        assert daemon.wait() == 0
    assert "if the disk is full" in log
    assert "bytes that the capture file did not take" in log
    dropped = re.findall(r"database could not take: ([\d,]+) in all", log)[-1]
    assert len(stored(roadside)) + int(dropped.replace(",", "")) == len(sent)
    assert log.count("\n") < 16


def test_an_unread_stdout_does_not_stop_the_store_and_a_closed_one_ends_it(roadside):
    sent = list(Traffic(roadside.network).at_random(1000))
    with rsu_command(roadside, "--json") as daemon:
        roadside.radio.hear(sent)
        wait_until(lambda: len(stored(roadside)) == len(sent))
        daemon.stdout.close()
        assert daemon.wait() == 141
        assert "Traceback" not in daemon.stderr.read()


def test_flags_override_settings_and_arrows_suit_the_encoding(roadside):
    edit(roadside.network, "[rsu]", '[rsu]\nport = "none"\nalgorithm = "omp"\nweb = 0')
    ascii_only = os.environ | {"PYTHONIOENCODING": "ascii"}
    with rsu_command(roadside, "--algorithm", "exact", env=ascii_only) as daemon:
        roadside.radio.hear([Traffic(roadside.network).send((3, 7, 2, 0), b"hi")])
        assert daemon.stdout.readline().endswith('  3 -> 7 -> 2 -> RSU  "hi"  -42 dBm\n')
        assert daemon.stderr.readline().startswith("live map: http://127.0.0.1:")


def test_mistakes_get_one_line_and_cost_nothing(roadside, tmp_path):
    folder, port = roadside.network.folder, roadside.radio.port
    (line,) = ncee("rsu", folder, "--port", tmp_path / "none", status=1).stderr.splitlines()
    assert "there is no port" in line
    secrets = (folder / "secrets.json").read_bytes()
    capture = ("--capture", folder / "secrets.json")
    assert "part of the network" in refusal("rsu", folder, "--port", port, *capture)
    assert (folder / "secrets.json").read_bytes() == secrets
    assert "hunter2" not in refusal("rsu", folder, "--mqtt", "mqtt://me:hunter2@127.0.0.1")


def test_decode_reads_a_pipe_and_explains_an_empty_result(roadside, tmp_path):
    folder, path = roadside.network.folder, tmp_path / "capture"
    path.write_bytes(frame := Traffic(roadside.network).send((3, 0), b"hi").frame())
    with path.open("rb") as file:
        assert ncee("decode", folder, "-", stdin=file).stdout == '3 → RSU  "hi"  -43 dBm\n'
    path.write_text(frame.hex(" "))
    assert "not hexadecimal text" in ncee("decode", folder, path).stderr
    assert "cannot read" in refusal("decode", folder, tmp_path / "none")


def test_the_systemd_unit_verifies(tmp_path):
    unit = (Path(__file__).parents[3] / "docs" / "ncee-rsu.service").read_text()
    program = shutil.which("ncee", path=Path(sys.executable).parent)
    (path := tmp_path / "ncee-rsu.service").write_text(unit.replace("/opt/ncee/bin/ncee", program))
    command = [need("systemd-analyze"), "verify", "--man=no", path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0
    assert "ncee-rsu" not in done.stdout + done.stderr
