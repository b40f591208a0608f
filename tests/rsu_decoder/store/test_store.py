import math
import sqlite3
import time
from contextlib import closing

import pytest
from roadside import record

from rsu_decoder.common.clock import Clock, Step
from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.health import Health
from rsu_decoder.pipeline.report import read_report
from rsu_decoder.store import query
from rsu_decoder.store.query import Filter, Outage, last_heard, stored_outages, stored_records
from rsu_decoder.store.store import Store
from rsu_decoder.store.writer import StoreWriter

RECORDS = [
    record((3, 12, 0), seq=0, time=10.0, seal="ok", last_relay=12, rssi_dbm=-70, packet=b"\0\1"),
    record((2, 1, 0), seq=1, time=20.0, seal="bad", detail="'; DROP TABLE records; --"),
    record((12, 2, 0), seq=2, time=30.0, duplicate=True, payload=b"\xff"),
    record(seq=3, time=25.0, status="ambiguous", candidates=((3, 1, 0), (3, 2, 0))),
]


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(query, "PAGE", 2)
    path = tmp_path / "a ?#% é.db"
    with closing(Store(path)) as store:
        store.add(RECORDS)
    return path


@pytest.mark.parametrize(
    ("wanted", "last", "indexes"),
    [
        (Filter(), None, [0, 1, 2, 3]),
        (Filter(since=20, until=30), None, [1, 3]),
        (Filter(since=26), None, [2]),
        (Filter(since=99), 1, []),
        (Filter(sources=(2, 12)), None, [1, 2]),
        (Filter(relays=(2,)), None, [2, 3]),
        (Filter(statuses=("unique",), seals=("bad",)), None, [1]),
        (Filter(statuses=("unique",)), 2, [1, 2]),
    ],
)
def test_records_come_back_whole_and_filtered(path, wanted, last, indexes):
    assert list(stored_records(path, wanted, last)) == [RECORDS[index] for index in indexes]


def test_it_is_private_and_in_wal_mode(path):
    with closing(Store(path)) as store:
        store.add(RECORDS)
        assert [file.stat().st_mode & 0o777 for file in path.parent.iterdir()] == [0o600] * 3


def test_ids_are_not_used_again_after_all_records_expire(path):
    with closing(Store(path)) as store:
        with store.transaction() as connection:
            connection.execute("DELETE FROM records")
        store.add(RECORDS[:1])
        assert store.after(0, 9) == [(5, RECORDS[0])]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("user_version = 4", "format 4, from a newer ncee"),
        ("application_id = 7", "another program"),
    ],
)
def test_a_database_that_is_not_ours_is_refused_untouched(path, change, words):
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"PRAGMA {change}")
    before = path.read_bytes()
    for attempt in (lambda: Store(path), lambda: list(stored_records(path, Filter()))):
        with pytest.raises(StoreError, match=words):
            attempt()
    assert path.read_bytes() == before


def test_a_damaged_database_names_the_way_out(path):
    path.write_bytes(b"not a database, " * 99)
    with pytest.raises(StoreError, match="the daemon rescues"):
        Store(path)


def opened(path, clock):
    return closing(StoreWriter(path, Health(), 30, clock))


def test_each_nodes_newest_row_is_found_however_old_and_whether_or_not_it_was_noted(tmp_path):
    path, rare = tmp_path / "records.db", record((5, 0), seq=1)
    busy = [record(seq=seq) for seq in range(9)]
    with opened(path, Clock()) as writer:
        writer.keep([rare, *busy[:4], record((5, 0), seq=2, seal="bad")], [read_report(rare)])
        writer.tidy(0)
        writer.keep(busy[4:])
        assert last_heard(path) == ([rare, busy[-1]], [read_report(rare)])
        assert writer.latest(2) == [rare, *busy[-2:]]


def test_outages_are_stored_and_a_stop_or_a_crash_is_one(tmp_path):
    path, now = tmp_path / "records.db", (start := float(int(time.time()) - 1000))
    clock = Clock(lambda: now)
    with opened(path, clock) as writer:
        for now, change in ((start + 10, writer.begin_outage), (start + 20, writer.end_outage)):  # noqa: B007
            change("offline", "north")
            change("offline", "north")
        writer.begin_outage("port")
        writer.keep([record()])
        now += 10
    offline = Outage(start + 10, start + 20, "north", "offline")
    port = Outage(start + 20, start + 30, None, "port")
    assert stored_outages(path) == [offline, port, Outage(start + 30, math.inf)]
    now += 970
    with opened(path, clock):
        assert stored_outages(path, start + 25) == [port, Outage(start + 30, now)]
    now -= 500
    with opened(path, clock):  # it has not said for 500 s that it runs
        assert stored_outages(path)[-1] == Outage(now, math.inf)


@pytest.mark.parametrize(("second_boot", "first_id"), [("a", 1), ("b", 3)])
def test_a_clock_step_corrects_only_the_rows_of_its_own_boot(tmp_path, second_boot, first_id):
    path, clock = tmp_path / "records.db", Clock()
    for boot in ("a", second_boot):
        clock.boot = lambda boot=boot: boot
        with opened(path, clock) as writer:
            writer.keep([record(seq=1), record(seq=2)])
    with opened(path, clock) as writer:
        writer.keep_step(Step(time.time(), 3600))
        writer.keep([record(seq=3)])
        assert writer.time_corrections("records") == [(first_id, 4, 3600)]
    with opened(path, clock) as writer:
        assert writer.time_corrections("records") == [(first_id, 4, 3600)]
        assert writer.time_corrections("reports") == []


def test_a_key_revoked_while_the_daemon_was_down_starts_its_ids_afresh(tmp_path):
    verdicts = []
    for revocations in ({}, {}, {3: 1}, {3: 1}):
        with opened(tmp_path / "records.db", Clock()) as writer:
            writer.guard.use_keys(revocations)
            verdicts.append(writer.guard.judge(3, 7, time.time()) == "fresh")
    assert verdicts == [True, False, True, False]
