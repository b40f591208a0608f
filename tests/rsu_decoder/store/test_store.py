import sqlite3
from contextlib import closing

import pytest
from roadside import record

from rsu_decoder.common.errors import StoreError
from rsu_decoder.store import query
from rsu_decoder.store.query import Filter, stored_records
from rsu_decoder.store.store import Store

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
