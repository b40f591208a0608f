"""A Pi's clock: in the past at boot, and stepping later."""

import json
import time
from itertools import pairwise
from urllib.request import urlopen

import pytest
from polling import wait_until
from roadside import record, roadside_fixture  # noqa: F401

from node_firmware.beacon import ROUND_MASK
from rsu_decoder.daemon.conversation import Conversation
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import web_address
from rsu_decoder.pipeline.beacons import RootBeacons, beacon_format
from rsu_decoder.serial_api.frames import Received
from rsu_decoder.store import retention
from rsu_decoder.store.query import Filter, clock_steps, stored_records
from testbed.traffic import Traffic

YEAR_S = 365.25 * 86400


@pytest.fixture
def step(monkeypatch):
    """Sets how far the wall clock is off."""
    true = time.time
    monkeypatch.setattr(retention, "PAUSE_S", 0.01)
    return lambda by_s: monkeypatch.setattr(time, "time", lambda: true() + by_s)


def stored(roadside):
    return list(stored_records(roadside.sink.database, Filter()))


def fields(roadside, packet):
    return beacon_format(roadside.network).parse(packet)


@pytest.mark.parametrize(("first", "then"), [(0, 2 * YEAR_S), (-50 * YEAR_S, 0), (0, -3600)])
def test_a_step_deletes_nothing_ages_nothing_and_is_marked(roadside, step, first, then, caplog):
    step(first)
    sent = [Traffic(roadside.network).send((3, 2, 0))]
    roadside.start(web=web_address(0)).radio.hear(sent)
    roadside.expect(sent)
    step(then)
    wait_until(lambda: "the clock jumped" in caplog.text)
    roadside.radio.hear(sent)
    (again,) = roadside.expect(sent)
    assert (again.duplicate, again.seal) == (True, "ok")
    assert again.time == pytest.approx(time.time(), abs=60)
    with urlopen(f"{roadside.sink.web_url}state.json") as reply:
        state = json.load(reply)
    assert (state["alerts"], state["now"] - state["nodes"][2]["seen"] < 60) == ([], True)
    roadside.stop()
    assert len(stored(roadside)) == 2
    (mark,) = clock_steps(roadside.sink.database, Filter())
    assert mark.by_s == pytest.approx(then - first, abs=1)


@pytest.mark.parametrize("by_s", [2 * YEAR_S, -50 * YEAR_S])
def test_a_start_under_a_wrong_clock_deletes_nothing(roadside, step, by_s):
    for seq, off_s in enumerate((0, by_s, 0)):
        step(off_s)
        with Sink(roadside.network, Outputs()) as roadside.sink:
            roadside.sink.publish([record(seq=seq, time=time.time())])
    assert [one.seq for one in stored(roadside)] == [0, 1, 2]


def test_what_has_really_been_kept_long_enough_expires_with_a_word(roadside, step, caplog):
    caplog.set_level("INFO")
    now = [1e9]
    with Sink(roadside.network, Outputs(), clock=lambda: now[0]) as roadside.sink:
        roadside.sink.publish([record(time=now[0])])
        now[0] += 2 * YEAR_S
        wait_until(lambda: roadside.sink.publish([]) or not stored(roadside))
    assert "expired 1 record older than keep_days" in caplog.text


@pytest.mark.parametrize("by_s", [-3600, 120 * 86400])
def test_rounds_move_on_across_a_restart_and_the_last_beacon_says_goodbye(roadside, step, by_s):
    beacons = []
    for off_s in (0, by_s):
        step(off_s)
        roadside.radio.transmitted.clear()
        roadside.start()
        wait_until(lambda: roadside.radio.transmitted)
        roadside.stop()
        wait_until(lambda: fields(roadside, roadside.radio.transmitted[-1].payload)[2])
        beacons += [fields(roadside, one.payload) for one in roadside.radio.transmitted]
    gaps = [b[1] - a[1] & ROUND_MASK for a, b in pairwise(beacons)]
    assert all(0 < gap <= 3600 for gap in gaps)
    assert (beacons[0][2], beacons[-1][2]) == (0, 0x4000)


def test_rounds_ignore_a_step_and_overtake_a_neighbours(roadside):
    ours, ahead = RootBeacons(roadside.network), RootBeacons(roadside.network)
    assert [fields(roadside, ours.next(wall))[1] for wall in (9000, 10, 10**9)] == [
        9000,
        9005,
        9010,
    ]
    Conversation(roadside.network, 0, ours).hear(Received(ahead.next(70_000), None), 0)
    assert fields(roadside, ours.next(0))[1] == 70_001
