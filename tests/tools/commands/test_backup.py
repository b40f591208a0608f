import shutil
import sqlite3
import time
from contextlib import closing

from cli import json_lines, ncee, refusal
from roadside import record, roadside_fixture, rsu_command, small_folder  # noqa: F401

from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.network import Network
from rsu_decoder.store.query import Filter, stored_records
from testbed.traffic import Traffic


def test_a_live_folder_is_copied_whole_and_privately(roadside, tmp_path):
    folder, copy = roadside.network.folder, tmp_path / "backups" / "monday"
    (folder / "apps").mkdir()
    (folder / "apps" / "door.py").write_text("def setup(node): pass")
    sent = list(Traffic(roadside.network).at_random(330))
    with rsu_command(roadside, "--json") as daemon:
        roadside.radio.hear(sent)
        for _ in sent:
            daemon.stdout.readline()
        assert "with 330 records" in ncee("backup", folder, copy).stdout
    assert [path.name for path in copy.glob("*records*")] == ["records.db"]
    assert [path.name for path in copy.parent.iterdir()] == ["monday"]
    assert [one["seq"] for one in json_lines("log", copy, "--json")] == [one.seq for one in sent]
    assert (copy / "apps" / "door.py").read_text() == "def setup(node): pass"
    assert Network.open(copy).secrets == roadside.network.secrets
    for private in (copy, copy / "records.db", copy / "secrets.json"):
        assert not private.stat().st_mode & 0o077
    assert "replaces nothing" in refusal("backup", folder, copy)
    assert "is inside" in refusal("backup", folder, folder / "copy")


def test_records_that_are_still_to_be_rescued_go_along(tmp_path):
    network = small_folder(tmp_path)
    with Sink(network, Outputs()) as sink:
        sink.publish([old := record(time=time.time())])
    shutil.move(sink.database, f"{sink.database}.damaged-1")
    with Sink(network, Outputs()):
        sink.database.with_name("records.db.damaged-1.rescuing").touch()
    ncee("backup", network.folder, tmp_path / "copy")
    with Sink(Network.open(tmp_path / "copy"), Outputs()) as restored:
        assert list(stored_records(restored.database, Filter())) == [old]


def test_a_damaged_database_leaves_no_backup_that_passes_for_one(tmp_path):
    network = small_folder(tmp_path)
    with Sink(network, Outputs()) as sink:
        sink.publish([record(seq=seq, time=time.time()) for seq in range(99)])
    with closing(sqlite3.connect(sink.database)) as database, open(sink.database, "r+b") as file:
        (root,) = database.execute("SELECT rootpage FROM sqlite_master").fetchone()
        file.seek((root - 1) * 512)
        file.write(bytes(512))
    assert "is damaged" in ncee("backup", network.folder, tmp_path / "copy", status=1).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["net"]
