import csv
import io
import json
import logging
import os
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polling import wait_until
from roadside import record, small_network

from rsu_decoder.blame.delivery import Delivery, loss_by_source, route_changes
from rsu_decoder.common import background_writer
from rsu_decoder.common.health import Health
from rsu_decoder.outputs import exports
from rsu_decoder.outputs.terminal import record_line, render


def named(**names):
    network = small_network()
    names = {int(node[1:]): name for node, name in names.items()}
    return replace(network, settings=replace(network.settings, names=names))


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({"payload": b"21C", "rssi_dbm": -61}, '3 → bridge → RSU  "21C"  -61 dBm'),
        ({"payload": b'a" [x\n'}, r'3 → bridge → RSU  "a\" [x\n"'),
        ({"payload": b"\x1b[2J", "seal": "bad"}, "3 → bridge → RSU  0x1b5b324a  [BAD SEAL]"),
        ({"duplicate": True, "status": "guess"}, '3 → bridge → RSU  ""  [duplicate; guess]'),
        ({"duplicate": True, "seal": "replay"}, '3 → bridge → RSU  ""  [REPLAY]'),
        (
            {"path": None, "status": "ambiguous", "candidates": ((3, 1, 0), (3, 4, 0))},
            '3 → ? → RSU  ""  [ambiguous: 3 → 1 → RSU or 3 → 4 → RSU]',
        ),
    ],
)
def test_the_line(changes, line):
    assert record_line(replace(record(time=None), **changes), named(n2="bridge")) == line


@given(st.binary() | st.text().map(str.encode), st.text())
def test_a_line_cannot_act_on_a_terminal(payload, detail):
    assert record_line(record(payload=payload, detail=detail), small_network()).isprintable()


def test_loss_allows_for_order_repeats_forgeries_and_reboots():
    boot = 10**9
    records = [record(seq=seq) for seq in (12, 10, 15, boot, 16, boot + 2)]
    records += [record(seq=12, duplicate=True), record(seq=900, seal="bad")]
    ids = np.array([one.source << 48 | one.seq for one in records if one.fresh])
    live = Delivery()
    for one in records[:6]:
        live.add(one.seq)
    for delivery in (live, loss_by_source([ids])[3], loss_by_source([ids[3:], ids[:3]])[3]):
        assert (delivery.received, delivery.lost, delivery.reboots) == (6, 4, 1)


def test_guesses_and_forgeries_change_no_route():
    a, b = (3, 2, 0), (3, 1, 0)
    records = [record(a), record(b, status="guess"), record(b, seal="bad"), record(a), record(b)]
    assert [(one.old, one.new) for one in route_changes(records)] == [(None, a), (a, b)]


def test_names_stay_text_in_exports():
    network, file = named(n3='=1+1,"x"\\'), io.StringIO()
    exports.write_csv([record()], network, file)
    (row,) = csv.DictReader(io.StringIO(file.getvalue()))
    assert (row["name"], row["path"]) == ('\'=1+1,"x"\\', "3>2>0")
    assert row["time"] == "1970-01-01T00:16:40.000+00:00"
    assert r'3 [label="=1+1,\"x\"\\"];' in exports.graphviz([record()], network)


def test_floods_and_flapping_are_logged_sparingly_and_end_with_the_truth(caplog):
    caplog.set_level(logging.INFO)
    now = 0.0
    health = Health(lambda: now)
    for step in range(3000):
        now = step / 10
        health.count({"backlog": 1})
        health.report("port", "lost")
        health.resolve("port", "back")
    health.log(final=True)
    assert len(caplog.messages) < 20
    assert caplog.messages[-2] == "back"
    assert caplog.messages[-1].endswith(": 3,000 in all")


def test_a_stuck_reader_costs_only_what_is_counted(monkeypatch):
    monkeypatch.setattr(background_writer, "MAX_BYTES", 2**17)
    lost, (source, sink) = [], os.pipe()
    with open(source, "rb") as reader, open(sink, "wb", buffering=0) as file:
        writer = background_writer.BackgroundWriter(file, lost.append)
        for _ in range(100):
            writer.put(bytes(10_000))
        assert lost
        assert not any(reader.read(10_000 * (100 - len(lost))))
        writer.close()
        file.close()
        assert reader.read() == b""


def test_a_failed_write_is_counted_and_the_next_is_tried():
    class Disk(io.BytesIO):
        def write(self, data):
            if data == b"a":
                raise OSError("full")
            return super().write(data[:1])

    lost, disk = [], Disk()
    writer = background_writer.BackgroundWriter(disk, lost.append)
    writer.put(b"a")
    wait_until(lambda: writer.error)
    writer.put(b"bc")
    writer.close()
    assert (lost, disk.getvalue(), writer.error) == ([b"a"], b"bc", None)


@given(st.lists(st.text() | st.just('}, {"time"'), max_size=3))
def test_json_is_one_record_a_line_whatever_its_text(details):
    records = [record(detail=detail) for detail in details]
    lines = render(records, small_network(), "json").splitlines()
    assert list(map(json.loads, lines)) == [one.to_json() for one in records]
