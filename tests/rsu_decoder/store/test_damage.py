"""Cards that lose data, and other programs at the file."""

import sqlite3
import time
from contextlib import closing

import pytest
from polling import wait_until
from roadside import record, roadside_fixture  # noqa: F401

from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.store import writer
from rsu_decoder.store.query import Filter, stored_records
from testbed.traffic import Traffic

ROWS = 2000


def zeroed(data, start, end):
    return data[:start] + bytes(end - start) + data[end:]


@pytest.mark.parametrize(
    ("damage", "least"),
    [
        pytest.param(lambda data: data[: len(data) // 2 + 77], 0.4, id="cut"),
        pytest.param(lambda data: bytes(len(data)), 0, id="zeroed"),
        pytest.param(lambda data: zeroed(data, 0, 4096), 0.9, id="no header"),
        pytest.param(lambda data: zeroed(data, 65536, 73728), 0.9, id="a hole"),
    ],
)
def test_a_damaged_file_is_kept_and_rescued_and_the_daemon_goes_on(roadside, damage, least, caplog):
    with Sink(roadside.network, Outputs()) as sink:
        sink.publish(old := [record(seq=n, time=time.time()) for n in range(ROWS)])
    sink.database.write_bytes(damaged := damage(sink.database.read_bytes()))
    roadside.start().radio.hear(sent := [Traffic(roadside.network).send((5, 0))])
    (new,) = roadside.expect(sent)
    wait_until(lambda: roadside.radio.transmitted and not roadside.health.problems)
    roadside.stop()
    *rescued, last = stored_records(sink.database, Filter())
    assert (last, set(rescued) <= set(old), len(rescued) >= least * ROWS) == (new, True, True)
    assert damaged in [file.read_bytes() for file in sink.database.parent.glob("*damaged*")]
    assert "damaged" in caplog.text


def test_ids_are_known_although_the_file_was_locked_at_the_start(roadside):
    sent = [Traffic(roadside.network).send((5, 0))]
    roadside.start().radio.hear(sent)
    roadside.expect(sent)
    roadside.stop()
    with closing(sqlite3.connect(roadside.sink.database)) as other:
        other.execute("PRAGMA locking_mode = EXCLUSIVE")
        other.execute("BEGIN EXCLUSIVE")
        roadside.start().radio.hear(sent)
        assert "locked" in roadside.health.problems["store"]
        assert roadside.expect(sent)[0].duplicate
    roadside.stop()
    assert [one.fresh for one in stored_records(roadside.sink.database, Filter())] == [True, False]


def test_a_sync_is_a_full_commit_which_another_programs_read_cannot_hold_up(roadside, monkeypatch):
    monkeypatch.setattr(writer, "SYNC_S", 0)
    with (
        Sink(roadside.network, Outputs()) as sink,
        closing(sqlite3.connect(sink.database)) as other,
    ):
        other.execute("BEGIN")
        other.execute("SELECT * FROM records").fetchall()
        sink.writer.keep([record(time=time.time())])
        statements = []
        sink.writer._store.connection.set_trace_callback(statements.append)
        sink.writer.tidy(0)
    start = statements.index("PRAGMA synchronous = FULL")
    during = " ".join(statements[start : statements.index("PRAGMA synchronous = NORMAL")])
    assert "REPLACE INTO state" in during
    assert during.endswith("COMMIT")


def test_a_record_costs_the_log_under_3_kb(roadside):
    with Sink(roadside.network, Outputs()) as sink:
        log = sink.database.with_name("records.db-wal")
        before = log.stat().st_size
        for seq in range(500):
            sink.publish([record(seq=seq, time=time.time(), packet=bytes(30), payload=bytes(8))])
        assert 500 * 512 < log.stat().st_size - before < 500 * 3000
