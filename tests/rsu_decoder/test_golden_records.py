"""Stored captures, databases and messages. Format 1's all hold the records of records.jsonl."""

import json
import shutil
from pathlib import Path

import pytest

import rsu_decoder
from rsu_decoder.collector.filing import Filing
from rsu_decoder.collector.judge import CrossRsuJudge
from rsu_decoder.collector.messages import MessageReader
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.stream import StreamDecoder
from rsu_decoder.store.query import Filter, clock_steps, stored_records, stored_reports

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
