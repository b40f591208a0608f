"""The last day, as the page's timeline reads it from the database."""

import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from browser import NIGHT, fetch, readings, web_sink, whole_day
from polling import wait_until
from roadside import edit, record, small_folder

from rsu_decoder.blame.delivery import stored_loss
from rsu_decoder.common.progress import silent
from rsu_decoder.outputs.web import timeline
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.query import Filter, stored_records

HOUR = 3600
PATHS = [(1, 0), (2, 1, 0), (3, 1, 0), (4, 0), (5, 4, 0)]


def told(day):
    """Each event's text, with its times in minutes from NIGHT."""
    return [
        (one["text"], *(t and round((t - NIGHT) / 60) for t in (one["since"], one["until"])))
        for one in day["events"]
    ]


def test_delivery_agrees_with_the_log_across_hours_reboots_and_late_packets(tmp_path):
    rng, now = random.Random(1), NIGHT + 4 * HOUR
    sent = [
        replace(
            one,
            time=one.time + rng.choice([0, 0, 0, 70]) * (6000 < one.time - NIGHT < 13000),
            seq=one.seq + 2**32 * (one.source == 4 and one.time > NIGHT + 5000),
        )
        for one in readings(PATHS, NIGHT, now - 600, 60)
        if one.source == 4 or rng.random() > 0.1
        if not (one.source == 5 and 1800 < one.time - NIGHT < 9000)
    ]
    sent.append(record(time=now - 9, seal="bad"))
    sent = [one for one in sent if one.source != 4 or abs(one.time - NIGHT - 5000) > 200]
    with web_sink(small_folder(tmp_path), now) as sink:
        sink.publish(sorted(sent, key=lambda one: one.time))
        logged = stored_loss(sink.database, Filter(), None, silent)
        days = {node: whole_day(sink, f"nodes/{node}/timeline.json") for node in logged}
        day = whole_day(sink)
    for node, delivery in logged.items():
        assert sum(days[node]["received"]) == delivery.received
        assert sum(days[node]["lost"]) == pytest.approx(delivery.lost, abs=0.2)
    by_minute = Counter((one.time - day["since"]) // 60 for one in sent if one.fresh)
    assert day["received"] == [by_minute[minute] for minute in range(241)]
    # What node 5 lost in its two silent hours is drawn in those hours.
    assert days[5]["lost"][40:140] == pytest.approx([1] * 100, abs=0.05)


def test_a_fault_of_last_night_is_one_event_though_it_is_no_alert_now(tmp_path):
    rng, now = random.Random(1), NIGHT + 23 * HOUR

    def arrives(one):
        is_dropped = one.path[1] == 1 and 0 < one.time - NIGHT < 2 * HOUR and rng.random() < 0.4
        return not (is_dropped or (one.source > 3 and 5 * HOUR < one.time - NIGHT < 6.5 * HOUR))

    network = edit(small_folder(tmp_path), "[rsu]", "[rsu]\nsilent_s = 900")
    with web_sink(network, now) as sink:
        sink.publish(list(filter(arrives, readings(PATHS, now - 27 * HOUR, now, 60))))
        day = whole_day(sink)
        assert fetch(sink, "state.json")["alerts"] == []
        assert told(whole_day(sink, "nodes/2/timeline.json")) == []
    assert (len(day["received"]), day["since"]) == (1440, now - 24 * HOUR + 60)
    (silence, (finding, since, until)) = told(day)
    assert silence == ("Nodes 4, 5 were silent", 300, 391)
    assert finding.startswith("Relay 1 ")
    assert (since, until) == pytest.approx((0, 120), abs=10)


def test_an_outage_is_no_silence_and_a_node_that_reports_is_not_silent(tmp_path):
    network, now = small_folder(tmp_path), NIGHT
    with web_sink(network, lambda: now) as sink:
        now += 1800
        reports = [
            Report(record((5, 4, 0), seq=2**39 + n, time=NIGHT + 30 + 300 * n), 9, 4, 0, 1, 1, {})
            for n in range(6)
        ]
        sent = readings(PATHS, NIGHT, now)
        sink.publish([r for r in sent if r.source != 5 or not 300 < r.time - NIGHT < 1500], reports)
    now += 1800
    with web_sink(network, lambda: now) as sink:
        sink.publish(readings(PATHS, now, now + 600))
        now += 600
        assert told(whole_day(sink)) == [("ncee was not running", 30, 60)]


def test_a_backlog_fills_its_gap_and_a_new_layout_mends_the_values(tmp_path):
    network, now = small_folder(tmp_path), NIGHT + 2 * HOUR
    sent = readings([(1, 0)], NIGHT, now, 30, lambda _, when: bytes([int(when % 60)]))
    with web_sink(network, now) as sink:
        sink.publish(sent[:50] + sent[100:])
        before = whole_day(sink, "nodes/1/timeline.json")
        assert (round(sum(before["lost"])), before["values"]) == (50, [])
        sink.publish(sent[50:100])
        sink.use(edit(network, "\n[node]", "\n[payloads.p]\nformat = 'B'\nfields = ['x']\n[node]"))
        time.sleep(2.1)  # it rests between looks at the database
        wait_until(lambda: not any(whole_day(sink)["lost"]))
        ((run,),) = (one["runs"] for one in whole_day(sink, "nodes/1/timeline.json")["values"])
    assert run == [[NIGHT + 60 * minute + 15, 0, 15, 30] for minute in range(120)]


def test_records_and_other_routes_do_not_wait_while_the_day_is_read(tmp_path, monkeypatch):
    """The reading is held still in the middle of its query, on a network of the largest size."""
    is_reading, may_go_on = threading.Event(), threading.Event()

    def held_findings(database, network, wanted):
        for _ in stored_records(database, wanted):
            is_reading.set()
            assert may_go_on.wait(60)
        return []

    monkeypatch.setattr(timeline, "stored_findings", held_findings)
    network = small_folder(tmp_path, nodes=255, scheme="list", symbols=0)
    paths = [(node, 0) for node in range(1, 255)]
    with web_sink(network, NIGHT + 20) as sink, ThreadPoolExecutor() as pool:
        sink.publish(readings(paths, NIGHT, NIGHT + 10))
        asked = pool.submit(whole_day, sink)
        assert is_reading.wait(60)
        sink.publish(readings(paths, NIGHT + 10, NIGHT + 20))
        assert len(list(stored_records(sink.database, Filter()))) == 2 * 254
        assert fetch(sink, "state.json")["records"] == 2 * 254
        assert not fetch(sink, "nodes/1/timeline.json")["is_complete"]
        assert not asked.done()
        may_go_on.set()
        assert sum(asked.result()["received"]) >= 254
