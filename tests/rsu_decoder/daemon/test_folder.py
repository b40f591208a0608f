"""The daemon and its network folder: reloads, restarts, retention and a full disk."""

import logging
import shutil
import sqlite3
import time
from contextlib import closing
from dataclasses import replace

import pytest
from polling import wait_until
from roadside import edit, record, roadside_fixture  # noqa: F401

from rsu_decoder.common.files import replace_file
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.network import Network
from rsu_decoder.network.secrets import Rekeying, Tuning
from rsu_decoder.pipeline.beacons import beacon_format
from rsu_decoder.store import writer
from rsu_decoder.store.database import StoreUnavailableError
from rsu_decoder.store.query import Filter, stored_records
from testbed.air import virtual_address
from testbed.traffic import Traffic
from testbed.virtual_xbee.api_frames import receive_frame


def hear(roadside, sent):
    roadside.radio.hear([sent])
    return roadside.expect([sent])[0]


def stored(sink):
    return list(stored_records(sink.database, Filter()))


def test_a_flash_and_a_revocation_take_effect_with_no_restart(roadside):
    traffic = Traffic(roadside.network)
    assert hear(roadside.start(), traffic.send((3, 2, 0))).last_relay is None
    roadside.network.with_address(2, virtual_address(2)).with_key_revoked(3)
    wait_until(lambda: roadside.sink.network.secrets.revocations)
    after = hear(roadside, traffic.send((3, 2, 0)))
    assert (after.last_relay, after.seal) == (2, "bad")
    assert hear(roadside, Traffic(roadside.sink.network, 1).send((3, 2, 0))).seal == "ok"


def test_a_key_revoked_while_the_daemon_starts_is_refused_from_the_first_packet(roadside):
    sent = Traffic(roadside.network).send((3, 2, 0))
    roadside.network.with_key_revoked(3)  # after the folder was read
    assert hear(roadside.start(), sent).seal == "bad"


def test_an_old_secrets_file_undoes_no_revocation_even_after_a_restart(roadside, caplog):
    traffic, folder = Traffic(roadside.network), roadside.network.folder
    old = (folder / "secrets.json").read_bytes()
    roadside.start().network.with_key_revoked(3)
    wait_until(lambda: roadside.sink.network.secrets.revocations)
    replace_file(folder / "secrets.json", old)
    for _ in range(2):
        assert "old copy" in wait_until(lambda: roadside.health.problems.get("network"))
        assert hear(roadside, traffic.send((3, 0))).seal == "bad"
        roadside.stop()
        roadside.start()
    assert "revoked key of node 3" in caplog.text
    wait_until(lambda: "network" in roadside.health.problems)
    roadside.network.with_key_revoked(3)
    wait_until(lambda: "network" not in roadside.health.problems)


def test_an_old_secrets_file_brings_back_no_old_link_key(roadside):
    path = roadside.network.folder / "secrets.json"
    old, rekeying = path.read_bytes(), Rekeying(1, Tuning(1, 12), {1: bytes(range(32))})
    roadside.start().network.with_secrets(lambda secrets: replace(secrets, rekeying=rekeying))
    wait_until(lambda: roadside.sink.network.secrets.epoch)
    roadside.stop()
    replace_file(path, old)
    roadside.network = Network.open(path.parent)
    roadside.start()
    wait_until(lambda: "old link keys" in roadside.health.problems.get("network", ""))
    assert wait_until(lambda: roadside.sink.network.secrets.rekeying) == rekeying


def test_a_reload_says_what_changed_and_keeps_what_was_learnt(roadside, caplog):
    caplog.set_level(logging.INFO)
    network = roadside.start().network
    beacon = beacon_format(network).build(2, 1, 10, 1)
    roadside.radio.write(receive_frame(virtual_address(2), beacon, -40))
    assert hear(roadside, Traffic(network).send((3, 2, 0))).last_relay == 2
    assert "reloaded" not in caplog.text
    edit(network, "keep_days = 365", "keep_days = 7")
    wait_until(lambda: "net: [rsu] keep_days = 7" in caplog.text)
    network.with_key_revoked(5)
    wait_until(lambda: "net: the key of node 5 is revoked" in caplog.text)
    assert hear(roadside, Traffic(network, 1).send((3, 2, 0))).last_relay == 2


@pytest.mark.parametrize("name", ["network.toml", "secrets.json", "codebook.npz"])
def test_a_bad_edit_is_reported_and_survived(roadside, name):
    path = roadside.start().network.folder / name
    good = path.read_bytes()
    path.write_bytes(b"[oops")
    assert name in wait_until(lambda: roadside.health.problems.get("network"))
    assert hear(roadside, Traffic(roadside.network).send((1, 0))).seal == "ok"
    path.write_bytes(good)
    wait_until(lambda: "network" not in roadside.health.problems)


@pytest.mark.parametrize(
    ("name", "old", "new"), [("seal", '"source"', '"path"'), ("max_hops", 4, 2), ("nodes", 8, 4)]
)
def test_an_edit_that_would_shut_the_radios_out_is_not_taken_up(roadside, name, old, new):
    edit(roadside.start().network, f"{name} = {old}", f"{name} = {new}")
    assert f"change of {name}" in wait_until(lambda: roadside.health.problems.get("network"))
    assert hear(roadside, Traffic(roadside.network).send((7, 3, 2, 0))).seal == "ok"


@pytest.mark.parametrize("change", ["deleted", "moved", "restored"])
def test_records_go_on_into_the_database_that_is_now_in_place(roadside, tmp_path, change):
    traffic, folder = Traffic(roadside.network), roadside.network.folder
    first = hear(roadside.start(), traffic.send((1, 0)))
    roadside.stop()
    backup = shutil.copy(folder / "records.db", tmp_path / "backup.db")
    second = hear(roadside.start(), replayed := traffic.send((2, 0)))
    if change == "deleted":
        for path in folder.glob("records.db*"):
            path.unlink()
    elif change == "moved":
        (folder / "records.db").rename(tmp_path / "old.db")
    else:
        backup.replace(folder / "records.db")
    third = hear(roadside, traffic.send((3, 0)))
    wait_until(lambda: "store" not in roadside.health.problems)
    assert stored(roadside.sink) == [first] * (change == "restored") + [third]
    roadside.stop()
    assert hear(roadside.start(), replayed).seal == "replay"
    if change == "moved":
        assert list(stored_records(tmp_path / "old.db", Filter())) == [first, second]


def test_a_folder_that_is_moved_takes_the_records_with_it(roadside, tmp_path):
    roadside.start().network.folder.rename(tmp_path / "elsewhere")
    first = hear(roadside, Traffic(roadside.network).send((1, 0)))
    assert list(stored_records(tmp_path / "elsewhere/records.db", Filter())) == [first]


def test_records_wait_while_the_folder_is_restored(roadside, tmp_path):
    folder = roadside.network.folder
    backup = shutil.copytree(folder, tmp_path / "backup")
    network = edit(roadside.network, "downlink = true", "downlink = false")  # it would make files
    with Sink(network, Outputs()) as sink:
        shutil.rmtree(folder)
        sink.publish([first := record(time=time.time())])
        assert "store" in sink.health.problems
        backup.rename(folder)
    assert stored(sink) == [first]


def test_a_read_only_backup_is_read_without_writing_beside_it(roadside, monkeypatch):
    first = hear(roadside.start(), Traffic(roadside.network).send((1, 0)))
    roadside.stop()
    monkeypatch.setattr("os.access", lambda *_: False)  # root may write anywhere
    records = stored_records(roadside.sink.database, Filter())
    assert next(records) == first
    assert not list(roadside.network.folder.glob("records.db-*"))


def test_a_new_algorithm_applies_and_a_new_port_asks_for_a_restart(roadside, caplog):
    caplog.set_level(logging.INFO)
    edit(roadside.start().network, "[rsu]", '[rsu]\nalgorithm = "pl-omp"\nport = "COM9"')
    wait_until(lambda: "needs a restart" in caplog.text)
    assert hear(roadside, Traffic(roadside.network).send((1, 0))).status == "matched"


def test_repeats_are_known_after_a_restart(roadside):
    sent = Traffic(roadside.network).send((3, 2, 0))
    assert hear(roadside.start(), sent).fresh
    roadside.stop()
    again = hear(roadside.start(), sent)
    assert (again.duplicate, again.seal) == (True, "ok")
    roadside.stop()
    with closing(sqlite3.connect(roadside.sink.database)) as database, database:
        database.execute("DELETE FROM records")  # as retention does
    assert hear(roadside.start(), sent).seal == "replay"


def test_a_record_is_in_the_database_before_it_is_shown(roadside):
    found = []
    roadside.start(on_record=lambda record: found.append(record in stored(roadside.sink)))
    roadside.radio.hear(Traffic(roadside.network).at_random(20))
    wait_until(lambda: len(found) == 20)
    assert all(found)


@pytest.mark.parametrize(("days", "kept"), [(2, [1]), (0, [3, 1])])
def test_old_records_expire(roadside, days, kept):
    network, now = edit(roadside.network, "keep_days = 365", f"keep_days = {days}"), 0
    for ages in ((3, 1), (0,)):
        with Sink(network, Outputs(), clock=lambda: now) as sink:  # noqa: B023
            for age in ages:
                sink.publish([record(seq=age, time=now)] if age else [])
                now += (age + 1) // 2 * 86400
    assert [one.seq for one in stored(sink)] == kept


def test_a_simulation_replaces_the_last_and_leaves_the_real_records(roadside):
    for seq in (1, 2):
        with Sink(roadside.network, Outputs(), simulated=True, clock=lambda: 0.0) as sink:
            sink.publish([record(seq=seq)])
    assert [one.seq for one in stored(sink)] == [2]
    assert not (roadside.network.folder / "records.db").exists()


def test_records_wait_out_a_full_disk_and_the_overflow_is_counted(roadside, monkeypatch):
    monkeypatch.setattr(writer, "MAX_WAITING", 300)
    shown, sent = [], [record(seq=n, time=time.time(), packet=bytes(99)) for n in range(400)]
    with Sink(roadside.network, Outputs(), on_record=shown.append) as sink:
        with sink.writer.transaction() as store:
            limit = store.connection.execute
        limit("PRAGMA max_page_count = 1")  # SQLite then answers as on a full disk
        sink.publish(sent)
        assert "disk is full" in sink.health.problems["store"]
        assert (shown, stored(sink), sink.health.counts["store"]) == (sent, [], 100)
        limit("PRAGMA max_page_count = 100000")
        wait_until(lambda: sink.publish([]) or not sink.health.problems)
        assert stored(sink) == sent[100:]


def test_a_disk_that_is_full_at_the_start_is_survived(roadside, monkeypatch):
    def full(*_, **__):
        raise StoreUnavailableError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(writer, "Store", full)
        first = hear(roadside.start(), Traffic(roadside.network).send((1, 0)))
        assert "store" in roadside.health.problems
    wait_until(lambda: "store" not in roadside.health.problems)
    assert stored(roadside.sink) == [first]


def test_another_programs_lock_only_delays_records(roadside):
    with closing(sqlite3.connect(roadside.start().sink.database)) as other:
        other.execute("BEGIN IMMEDIATE")
        first = hear(roadside, Traffic(roadside.network).send((1, 0)))
        assert "close the program" in roadside.health.problems["store"]
    assert wait_until(lambda: stored(roadside.sink)) == [first]
