"""What expires, how fast, and what no wrong value can make expire."""

import sqlite3
from contextlib import closing

import pytest
from roadside import record, roadside_fixture  # noqa: F401

from rsu_decoder.common.clock import Clock
from rsu_decoder.common.health import Health
from rsu_decoder.store import retention
from rsu_decoder.store.query import Filter, stored_records
from rsu_decoder.store.writer import StoreWriter
from testbed.traffic import Traffic

HOUR_S, DAY_S, YEAR_S = 3600, 86400, 365 * 86400
HOURS = 30 * 24


class History:
    """Thirty days of one record an hour."""

    def __init__(self, path):
        self.path, self.now = path, 1.7e9
        with self.writer() as writer:
            for hour in range(HOURS):
                writer.keep([record(seq=hour, time=self.now)])
                self.now += HOUR_S

    def writer(self):
        return closing(StoreWriter(self.path, Health(), 30, Clock(lambda: self.now)))

    def run(self, keep_s, minutes):
        """Gives the hours whose records are left."""
        with self.writer() as writer:
            for _ in range(minutes):
                writer.tidy(keep_s)
                self.now += 60
        return [one.seq for one in stored_records(self.path, Filter())]

    def change(self, statement):
        with closing(sqlite3.connect(self.path)) as connection, connection:
            assert connection.execute(statement).rowcount


@pytest.fixture
def history(tmp_path, monkeypatch):
    monkeypatch.setattr(retention, "PAUSE_S", 0)
    return History(tmp_path / "records.db")


@pytest.mark.parametrize(
    "garbling",
    [
        "UPDATE state SET value = value * 256 WHERE name = 'running_s'",
        "UPDATE state SET value = 9e999 WHERE name = 'running_s'",
        "UPDATE state SET value = 'x' WHERE name IN ('running_s', 'epoch', 'wall_at_zero')",
        "UPDATE state SET value = -value WHERE name = 'wall_at_zero'",
        f"UPDATE records SET stored_s = stored_s * 256 WHERE id = {HOURS}",
        f"UPDATE records SET stored_s = -{9 * YEAR_S} WHERE id = 5",
        "UPDATE records SET time = 5 WHERE id = 5",
    ],
)
@pytest.mark.parametrize("keep_s", [YEAR_S, 31 * DAY_S])
def test_no_single_stored_value_deletes_history(history, garbling, keep_s):
    history.change(garbling)
    assert len(history.run(keep_s, 3)) == HOURS


def test_a_wrong_running_time_deletes_nothing_even_under_a_wrong_clock(history):
    history.change("UPDATE state SET value = value * 256 WHERE name = 'running_s'")
    history.now += 2 * YEAR_S
    assert len(history.run(YEAR_S, 3)) == HOURS


@pytest.mark.parametrize("value", ["value * 256", "9e999", "x'00'"])
def test_a_daemon_starts_on_a_wrong_running_time_and_keeps_every_record(roadside, value):
    history = History(roadside.network.folder / "records.db")  # dated years ago, so due by date
    history.change(f"UPDATE state SET value = {value} WHERE name = 'running_s'")
    roadside.start().radio.hear(sent := [Traffic(roadside.network).send((5, 0))])
    roadside.expect(sent)
    roadside.stop()
    assert len(list(stored_records(history.path, Filter()))) == HOURS + 1


def test_after_a_wrong_running_time_records_still_expire_when_they_should(history):
    history.change("UPDATE state SET value = value * 256 WHERE name = 'running_s'")
    assert history.run(30 * DAY_S - 3.5 * HOUR_S, 9)[0] == 3  # it runs on from the last row


def test_a_shorter_keep_days_takes_an_hour_of_history_a_minute_and_says_so(history, caplog):
    assert history.run(28 * DAY_S, 10)[0] == 10
    assert (
        "2 days of records are older than keep_days, and will be deleted over 47 min" in caplog.text
    )
    assert history.run(28 * DAY_S, 50)[0] == 49
