"""Cards that lose data or flip bits, and other programs at the file."""

import argparse
import json
import os
import random
import shutil
import sqlite3
import time
from contextlib import closing
from types import SimpleNamespace

import pytest
from broker import Mosquitto
from cli import ncee
from ncee_tools.commands import blame, log, nodes
from polling import wait_until
from roadside import record, roadside_fixture, rsu_command, small_folder  # noqa: F401

from rsu_decoder.common.errors import NceeError
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import broker_url
from rsu_decoder.pipeline.report import read_report
from rsu_decoder.pipeline.stream import StreamDecoder
from rsu_decoder.store import rescue, writer
from rsu_decoder.store.database import unfinished_rescues
from rsu_decoder.store.query import Filter, stored_outages, stored_records
from testbed.traffic import Traffic

ROWS = 2000
DAY_S = 86400
SEEDS = int(os.environ.get("NCEE_FLIP_SEEDS", "1"))


def zeroed(data, start, end):
    return data[:start] + bytes(end - start) + data[end:]


def stored(database, table="records"):
    return list(stored_records(database, Filter(), table=table))


def fill(network, rows=ROWS):
    with Sink(network, Outputs()) as sink:
        for first in range(0, rows, 1000):
            seqs = range(first, min(rows, first + 1000))
            sink.publish([record(seq=n, time=time.time(), payload=bytes(40)) for n in seqs])
    return sink.database


def zero_a_sector(database):
    """One that holds records, three quarters of the way through."""
    data = database.read_bytes()
    start = data.index(b"unique", len(data) * 3 // 4) // 512 * 512
    database.write_bytes(zeroed(data, start, start + 512))


def change(database, *statements):
    with closing(sqlite3.connect(database)) as connection, connection:
        return [connection.execute(statement).fetchall() for statement in statements][-1]


def run(command, network, *flags):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    command.run(parser.parse_args([str(network.folder), *flags]))


@pytest.fixture
def room(monkeypatch):
    """The rescue does little at the start, and then one batch for each item in this list."""
    batches = []
    monkeypatch.setattr(rescue, "FIRST_BYTES", 2**16)
    free = lambda _: SimpleNamespace(free=batches.pop() if batches else 0)  # noqa: E731
    monkeypatch.setattr(shutil, "disk_usage", free)
    return batches


@pytest.mark.parametrize(
    ("damage", "least"),
    [
        pytest.param(lambda data: data[: len(data) // 2 + 77], 0.4, id="cut"),
        pytest.param(lambda data: bytes(len(data)), 0, id="zeroed"),
        pytest.param(lambda data: zeroed(data, 0, 4096), 0.9, id="no header"),
        pytest.param(lambda data: zeroed(data, 65536, 73728), 0.9, id="a hole"),
    ],
)
@pytest.mark.parametrize("first_bytes", [rescue.FIRST_BYTES, 2**15], ids=["at once", "behind"])
def test_a_damaged_file_is_kept_and_rescued_and_the_daemon_goes_on(
    roadside, damage, least, first_bytes, caplog, monkeypatch
):
    monkeypatch.setattr(rescue, "FIRST_BYTES", first_bytes)
    old = stored(database := fill(roadside.network))
    database.write_bytes(damaged := damage(database.read_bytes()))
    roadside.start().radio.hear(sent := [Traffic(roadside.network).send((5, 0))])
    (new,) = roadside.expect(sent)
    wait_until(lambda: roadside.radio.transmitted and not roadside.health.problems)
    wait_until(lambda: not unfinished_rescues(database))
    roadside.stop()
    *rescued, last = stored(database)
    assert (last, set(rescued) <= set(old), len(rescued) >= least * ROWS) == (new, True, True)
    assert rescued == sorted(set(rescued), key=lambda one: one.seq)
    assert damaged in [file.read_bytes() for file in database.parent.glob("*damaged*")]
    assert "damaged" in caplog.text


def test_rows_that_are_only_in_the_write_ahead_log_are_rescued(roadside, tmp_path):
    copy = tmp_path / "copy"
    with Sink(roadside.network, Outputs()) as sink:
        sink.publish([])
        sink.publish(old := [record(seq=n, time=time.time()) for n in range(50)])
        shutil.copytree(roadside.network.folder, copy)  # as a power cut leaves it
    assert b"unique" not in (copy / "records.db").read_bytes()
    sink.database.write_bytes(b"")
    shutil.copy(copy / "records.db-wal", sink.database.parent)
    roadside.start().stop()
    assert stored(sink.database) == old


def test_new_records_are_stored_at_once_while_a_rescue_goes_on_over_several_starts(
    roadside, room, caplog
):
    traffic, new = Traffic(roadside.network), []
    old = stored(database := fill(roadside.network))
    zero_a_sector(database)
    counts = []
    for _ in range(2):
        room.append(2**40)
        roadside.start().radio.hear(sent := [traffic.send((5, 0))])
        new += roadside.expect(sent)
        assert stored(database)[-len(new) :] == new
        wait_until(lambda: "the rescue of older records waits" in caplog.text)
        roadside.stop()
        counts.append(len(stored(database)) - len(new))
        caplog.clear()
    assert 0 < counts[0] < counts[1] < ROWS - 9
    for command in (log, blame, nodes):
        run(command, roadside.network)
        assert "older records are still to come" in caplog.text
        caplog.clear()

    room += [2**40] * 99
    roadside.start()
    wait_until(lambda: "can now be deleted" in caplog.text)
    roadside.stop()
    rows = stored(database)
    assert rows == list(filter(set(rows).__contains__, old)) + new
    assert len(rows) - 2 > ROWS - 6
    assert f"rescued {len(rows) - 2:,} records" in caplog.text
    run(log, roadside.network)
    assert "still to come" not in caplog.text


def test_a_kill_during_a_rescue_loses_nothing_that_was_shown(roadside):
    zero_a_sector(database := fill(roadside.network, 30_000))
    sent = list(Traffic(roadside.network).at_random(50))
    with rsu_command(roadside, "--json") as daemon:
        roadside.radio.hear(sent)
        shown = [json.loads(daemon.stdout.readline())["seq"] for _ in sent]
        daemon.kill()
    assert [one.seq for one in stored_records(database, Filter(), 50)] == shown
    roadside.start()
    wait_until(lambda: not unfinished_rescues(database))
    roadside.stop()
    assert database.stat().st_size < 1.2 * database.with_suffix(".db.damaged-1").stat().st_size
    assert 30_044 < change(database, "SELECT count(*) FROM records")[0][0] < 30_050


def test_a_cursor_waits_for_the_rows_that_a_rescue_has_yet_to_bring(roadside, room):
    with Sink(roadside.network, Outputs()) as sink:
        sink.writer.follow()
    zero_a_sector(fill(roadside.network))
    with Sink(roadside.network, Outputs()) as sink:
        sink.writer.follow()
        sink.publish([new := record(seq=ROWS, time=time.time())])
        assert sink.writer.undelivered(9) == []
        room += [2**40] * 99
        rows = wait_until(lambda: (rows := sink.writer.undelivered(9999))[ROWS - 9 :] and rows)
    assert (rows[0][0], rows[-1]) == (1, (ROWS + 1, new))


def test_a_backlog_reaches_the_broker_in_order_past_a_rescue_and_a_bad_row(
    roadside, room, tmp_path
):
    with Sink(roadside.network, Outputs()) as sink:
        sink.writer.follow()
    change(database := fill(roadside.network), f"UPDATE records SET path = '[' WHERE id = {ROWS}")
    zero_a_sector(database)
    broker = Mosquitto(tmp_path)
    broker.start("allow_anonymous true", "max_queued_messages 0")
    try:
        with broker.subscriber() as messages:
            roadside.start(mqtt=broker_url(f"127.0.0.1:{broker.port}"))
            roadside.radio.hear(sent := [Traffic(roadside.network).send((5, 0))])
            roadside.expect(sent)
            room += [2**40] * 99
            wait_until(lambda: any(one.topic.endswith("records/5") for one in messages[:]))
            roadside.stop()
    finally:
        broker.stop()
    seqs = [json.loads(one.payload)["seq"] for one in messages if "/records/" in one.topic]
    assert (seqs, len(seqs) > ROWS - 9) == ([one.seq for one in stored(database)], True)


def test_a_large_file_is_checked_in_the_background_while_it_takes_records(roadside, monkeypatch):
    monkeypatch.setattr("rsu_decoder.store.database.SMALL_FILE_BYTES", 0)
    zero_a_sector(database := fill(roadside.network))
    roadside.start().radio.hear(sent := list(Traffic(roadside.network).at_random(50)))
    shown = roadside.expect(sent)
    wait_until(lambda: roadside.health.counts["damage"])
    roadside.stop()
    rows = stored(database)
    assert (rows[-50:], len(rows) > ROWS + 40) == (shown, True)


def test_damage_that_shows_while_the_daemon_runs_costs_no_record(roadside):
    sent = list(Traffic(roadside.network).at_random(4))
    roadside.start().radio.hear(sent[:2])
    shown = roadside.expect(sent[:2])
    garble = "UPDATE sqlite_master SET rootpage = 99999 WHERE name = 'records_by_time'"
    change(
        roadside.sink.database, "PRAGMA writable_schema = 1", garble, "PRAGMA schema_version = 9"
    )
    roadside.radio.hear(sent[1:])
    shown += roadside.expect(sent[1:])
    assert stored(roadside.sink.database) == shown
    assert (roadside.health.counts["damage"], shown[2].duplicate) == (1, True)


def test_a_rescue_keeps_every_table_and_column_even_those_that_it_never_heard_of(roadside):
    with Sink(roadside.network, Outputs()) as sink:
        sink.publish([], [read_report(record(time=time.time(), loop=(3, 3, 0)))])
        sink.writer.begin_outage("offline", "north")
    change(
        database := fill(roadside.network),
        "ALTER TABLE records ADD COLUMN note TEXT",
        "UPDATE records SET note = 'checked' WHERE id = 7",
        "CREATE TABLE poles (height REAL, name TEXT PRIMARY KEY) WITHOUT ROWID",
        "INSERT INTO poles VALUES (4.5, 'north')",
        "INSERT INTO held VALUES (9, 'a/topic', zeroblob(1) || randomblob(2000), 1.5)",
        "UPDATE held SET payload = CAST(payload AS BLOB)",
    )
    queries = [
        f"SELECT * FROM {rows}" for rows in ("records WHERE id = 7", "reports", "poles", "held")
    ]
    before, outages = [change(database, one) for one in queries], stored_outages(database)[:-1]
    zero_a_sector(database)
    roadside.start().stop()
    assert roadside.health.counts["damage"] == 1
    assert [change(database, one) for one in queries] == before
    assert stored_outages(database)[: len(outages)] == outages
    assert outages[0][2:] == ("north", "offline")


BAD_VALUES = (
    "path = '[3,2,'",
    "path = '[3,2,1]'",
    "path = '[3 2,0]'",
    "path = '[4,2,0]'",
    "path = CAST(x'5b332cff2c305d' AS TEXT)",
    "path = x'00'",
    "loop = '[3,0,0]'",
    "candidates = '{}'",
    "status = 'uniqud'",
    "seal = 'oj'",
    "time = 1e300",
    "source = 'x'",
    "seq = 0.5",
    "hops = -2",
    "payload = 7",
    "rsu = 'a b'",
)


def test_readers_skip_and_count_bad_rows_and_a_rescue_leaves_them_out(roadside, caplog, capsys):
    old = stored(database := fill(roadside.network))
    bad = len(BAD_VALUES)
    change(
        database, *(f"UPDATE records SET {v} WHERE id = {n}" for n, v in enumerate(BAD_VALUES, 2))
    )
    assert stored(database) == old[:1] + old[bad + 1 :]
    done = ncee("log", roadside.network.folder)
    assert len(done.stdout.splitlines()) == ROWS - bad
    assert f"skipped {bad} damaged records in {database}" in done.stderr
    for command, flags in ((blame, ()), (log, ["--routes"]), (log, ["--loss"])):
        caplog.clear()
        run(command, roadside.network, *flags)
        assert f"skipped {bad} damaged records" in caplog.text
    assert capsys.readouterr().out.count("3 → 2 → RSU") == 1

    with Sink(roadside.network, Outputs()) as sink:
        sink.writer.follow()
        assert [row for row, _ in sink.writer.undelivered(2, after=1)] == [bad + 2, bad + 3]
        assert sink.health.counts["damaged_row"] == bad
    zero_a_sector(database)
    roadside.start().stop()
    assert change(database, f"SELECT id FROM records WHERE id < {bad + 3}") == [(1,), (bad + 2,)]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_no_flipped_bit_gives_a_traceback_or_costs_a_sound_row(tmp_path, capsys, seed):
    """Set NCEE_FLIP_SEEDS for a longer run."""
    network, now = small_folder(tmp_path), time.time() - 30 * DAY_S
    traffic, decoder, rng = Traffic(network), StreamDecoder(network), random.Random(seed)
    with Sink(network, Outputs(), clock=lambda: now) as sink:
        sink.writer.follow()
        for sent in traffic.at_random(120):
            now += DAY_S / 4
            records = decoder.feed(sent.frame(), now)
            sink.guard.judge(sent.path[0], sent.seq, now)
            sink.publish(records, [read_report(one) for one in records if rng.random() < 0.1])
    database = sink.database
    whole, rows = database.read_bytes(), {*stored(database)}
    reports = {*stored(database, "reports")}
    used = [at for at, byte in enumerate(whole) if byte or at % 512 < 12]
    headers = [at for at in used if at < 100 or at % 512 < 24]
    state = range(start := whole.index(b"running_s") // 512 * 512 + 300, start + 212)

    for trial in range(60):
        for file in network.folder.glob("records.db*"):
            file.unlink()
        data, flips = bytearray(whole), rng.choice((1, 1, 1, 4))
        places = [
            (rng.choice(rng.choice((used, headers, state))), rng.randrange(8)) for _ in range(flips)
        ]
        for at, bit in places:
            data[at] ^= 1 << bit
        database.write_bytes(data)
        views = ((log, "--csv"), (log, "--routes"), (log, "--loss"), (blame,), (nodes,))
        command, *flags = views[trial % len(views)]
        try:
            run(command, network, *flags)
        except NceeError as error:
            assert "is damaged" in str(error) or "newer ncee" in str(error), places
            if "newer ncee" in str(
                error
            ):  # nothing tells that from a real one, so it stays as it is
                continue
        with Sink(network, Outputs(), clock=lambda: now + 60) as sink:
            sink.writer.follow()
            sink.publish([new := record(time=now + 60, seq=7)])
            assert not sink.health.problems, places
        run(command, network, *flags)
        capsys.readouterr()
        found = stored(database)
        lost = len(rows - {*found}) + len(reports - {*stored(database, "reports")})
        assert (lost <= flips, new in found) == (True, True), places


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
        with sink.writer.transaction() as store:
            store.connection.set_trace_callback(statements.append)
        sink.writer.tidy(0)
    start = statements.index("PRAGMA synchronous = FULL")
    during = " ".join(statements[start : statements.index("PRAGMA synchronous = NORMAL")])
    assert "REPLACE INTO state" in during
    assert during.endswith("COMMIT")


def test_a_record_costs_the_log_under_3_kb(roadside):
    with Sink(roadside.network, Outputs()) as sink:
        wal = sink.database.with_name("records.db-wal")
        before = wal.stat().st_size
        for seq in range(500):
            sink.publish([record(seq=seq, time=time.time(), packet=bytes(30), payload=bytes(8))])
        assert 500 * 512 < wal.stat().st_size - before < 500 * 3000
