"""Stored captures, databases and messages. Format 1's all hold the records of records.jsonl."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import rsu_decoder
from rsu_decoder.collector.filing import Filing
from rsu_decoder.collector.judge import CrossRsuJudge
from rsu_decoder.collector.messages import MessageReader
from rsu_decoder.common.clock import Clock
from rsu_decoder.common.health import Health
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.stream import StreamDecoder
from rsu_decoder.store.query import (
    Filter,
    clock_steps,
    last_heard,
    stored_outages,
    stored_records,
    stored_reports,
)
from rsu_decoder.store.schema import FORMAT
from rsu_decoder.store.store import Store
from rsu_decoder.store.writer import StoreWriter

GOLDEN = Path(__file__).parents[1] / "golden" / "format1"
RECORDS = list(map(json.loads, (GOLDEN / "records.jsonl").read_text().splitlines()))


def as_in_format_1(records):
    """A later release may add fields, and word a detail differently."""
    return [{key: one[key] for key in RECORDS[0] if key != "detail"} for one in records]


@pytest.mark.parametrize("name", ["capture-ap1.bin", "capture-ap2.bin"])
def test_a_capture_decodes(name):
    records = rsu_decoder.read_capture(GOLDEN / "ncee-source", GOLDEN / name)
    timeless = (record | {"time": None} for record in RECORDS)
    assert as_in_format_1(record.to_json() for record in records) == as_in_format_1(timeless)


def test_a_database_is_read_added_to_and_knows_its_replays(tmp_path):
    folder = shutil.copytree(GOLDEN / "ncee-source", tmp_path / "net")
    database = Path(shutil.copy(GOLDEN / "records.db", folder))
    network, hour_later = Network.open(folder), RECORDS[0]["time"] + 3600
    with Sink(network, Outputs(), clock=lambda: hour_later) as sink:
        decoder = StreamDecoder(network, guard=sink.guard)
        sink.publish(decoder.feed((GOLDEN / "capture-ap2.bin").read_bytes(), hour_later)[:1])
    *old, new = stored_records(database, Filter())
    assert as_in_format_1(record.to_json() for record in old) == as_in_format_1(RECORDS)
    assert (new.packet, new.seal) == (old[0].packet, "replay")


def test_format_2s_database_holds_what_its_mqtt_messages_say_and_knows_them_again(tmp_path):
    golden = GOLDEN.with_name("format2")
    folder = shutil.copytree(golden / "chain-path", tmp_path / "net")
    database, network = Path(shutil.copy(golden / "records.db", folder)), Network.open(folder)
    messages = map(json.loads, (golden / "mqtt.jsonl").read_text().splitlines())
    reader = MessageReader(network)
    batch = [reader.read(one["topic"], json.dumps(one["body"]).encode()) for one in messages]
    *records, report = (delivery.heard.record for delivery in batch)
    with Sink(network, Outputs(), durable=True) as sink:
        assert Filing(sink.writer, CrossRsuJudge(30)).file(batch, report.time) == ([], [])
    assert list(stored_records(database, Filter())) == records
    assert [(one.record, one.parent) for one in stored_reports(database, Filter())] == [(report, 0)]
    assert [step.by_s for step in clock_steps(database, Filter())] == [3600]


def tables(database):
    with closing(sqlite3.connect(database)) as connection:
        names = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        rows = {name: connection.execute(f"SELECT * FROM {name}").fetchall() for (name,) in names}
        return connection.execute("PRAGMA user_version").fetchone()[0], rows


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_format_is_read_as_it_is_upgraded_whole_and_rescued(tmp_path, version):
    golden = GOLDEN.with_name(f"format{version}") / "records.db"
    database = Path(shutil.copy(golden, tmp_path))

    def contents():
        rows = [*stored_records(database, Filter()), *stored_reports(database, Filter())]
        return rows, last_heard(database), clock_steps(database, Filter())

    read, (its_version, before) = contents(), tables(database)
    assert stored_outages(database) or version == 1
    assert (its_version, database.read_bytes()) == (version, golden.read_bytes())

    for _ in range(2):
        Store(database).close()
    its_version, after = tables(database)
    assert (its_version, contents()) == (FORMAT, read)
    for name, rows in before.items():
        assert [new[: len(old)] for old, new in zip(rows, after[name], strict=True)] == rows

    database.write_bytes(bytes(100) + golden.read_bytes()[100:])
    StoreWriter(database, Health(), 30, Clock()).close()
    assert contents()[:2] == read[:2]
    assert tables(database)[1]["sightings"] == after["sightings"]


def test_format_3s_database_holds_loops_outages_and_its_place_in_the_queue(tmp_path):
    golden = GOLDEN.with_name("format3")
    database = Path(shutil.copy(golden / "records.db", tmp_path))
    known = json.loads((golden / "records.json").read_text())
    records = list(stored_records(database, Filter()))
    assert [one.to_json() | {"packet_hex": one.packet.hex()} for one in records] == known["records"]
    assert records[2].loop == (4, 1, 2, 1, 0)
    assert [one.record.to_json() for one in stored_reports(database, Filter())] == known["reports"]
    assert list(map(list, stored_outages(database)[:-1])) == known["outages"]
    with closing(StoreWriter(database, Health(), 30, Clock())) as writer:
        writer.follow()
        assert [one for _, one in writer.undelivered(9)] == records[2:]
        assert writer.time_corrections("records") == [(1, 3, 3600)]
        assert writer.guard.judge(3, records[0].seq, None) == "replay"
