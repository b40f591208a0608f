"""Real daemons on virtual radios, a real Mosquitto, and the collector."""

import json
import shutil
from collections import Counter
from contextlib import ExitStack

import pytest
from broker import Mosquitto
from cli import json_lines, ncee, refusal, running
from paho.mqtt.publish import multiple
from polling import wait_until
from roadside import edit, record, small_folder

from rsu_decoder.collector.collector import Collector
from rsu_decoder.common.errors import NceeError
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import broker_url
from rsu_decoder.network.network import Network
from rsu_decoder.store.query import Filter, stored_records
from testbed.air import virtual_address
from testbed.traffic import Traffic
from testbed.virtual_xbee.rsu import rsu_on_pty

NAMES = ("north", "middle", "south")
SETTINGS = ("allow_anonymous true", "max_queued_messages 0", "autosave_interval 1")


@pytest.fixture
def broker(tmp_path):
    mosquitto = Mosquitto(tmp_path)
    mosquitto.start(*SETTINGS)
    yield mosquitto
    mosquitto.stop()


def stored(folder):
    try:
        return list(stored_records(folder / "records.db", Filter()))
    except NceeError:  # not made yet
        return []


def test_killing_each_part_in_turn_loses_no_record_and_counts_none_twice(tmp_path, broker):
    network, url = small_folder(tmp_path), f"127.0.0.1:{broker.port}"
    traffic, sent = Traffic(network), {name: [] for name in NAMES}
    for name in NAMES:
        copy = Network.open(shutil.copytree(network.folder, tmp_path / name))
        edit(copy, "[rsu]", f'[rsu]\nname = "{name}"')

    with ExitStack() as stack, broker.subscriber("watcher") as seen:
        radios = {name: stack.enter_context(rsu_on_pty(network)) for name in NAMES}

        def start(*words):
            return stack.enter_context(running(*words, "--mqtt", url, "--quiet"))

        def daemon(name):
            process = start("rsu", tmp_path / name, "--port", radios[name].port)
            assert "reading" in process.stderr.readline()
            return process

        def send(packets=None):
            for name in NAMES:
                for one in packets or traffic.at_random(40):
                    radios[name].hear(virtual_address(one.path[-2]), one.packet, -60)
                    sent[name].append(one.packet)
            wait_until(lambda: all(len(stored(tmp_path / n)) == len(sent[n]) for n in NAMES))

        def kill(process):
            process.kill()
            process.wait()

        collector = start("collect", network.folder)
        wait_until(lambda: any("collector" in message.topic for message in seen))
        daemons = {name: daemon(name) for name in NAMES}
        send()
        kill(collector)
        send()
        start("collect", network.folder)
        send()
        broker.stop(kill=True)
        send()
        broker.start(*SETTINGS)
        send()
        kill(daemons["south"])
        daemon("south")
        send([traffic.send((3, 0))])
        wait_until(lambda: len(stored(network.folder)) >= 3 * 201)

    records = stored(network.folder)
    expected = Counter((name, packet) for name in NAMES for packet in sent[name])
    assert Counter((one.rsu, one.packet) for one in records) == expected
    assert sum(one.fresh for one in records) == 3 * 200 + 1
    assert {row["lost"] for row in json_lines("log", network.folder, "--loss", "--json")} == {0}
    assert len(ncee("log", network.folder, "--rsu", "South").stdout.splitlines()) == 201


def test_release_1s_messages_are_taken_and_strange_ones_counted(tmp_path, broker):
    network = small_folder(tmp_path)
    good = {"rsu": "old", **record(seal="ok").to_json()}
    later = good | {"rsu": "new", "time": 5000.0}
    messages = [
        ("ncee/old/records/3", json.dumps(good | {"path": [3, "x", 0]})),
        ("ncee/old/records/3", b"\xff{"),
        ("ncee/old/records/3", b" " * 20_000),
        ("ncee/other", b"{}"),
        ("ncee/old/records/3", json.dumps(good)),
        ("ncee/old/records/3", json.dumps(good)),
        ("ncee/old/records/3", json.dumps(later | {"rsu": "old"})),
        ("ncee/old/status", b"offline"),
    ]
    url = broker_url(f"127.0.0.1:{broker.port}")
    with Sink(network, Outputs(), durable=True) as sink, Collector(sink, url):
        wait_until(lambda: not sink.health.problems)
        multiple([(topic, body, 1, False) for topic, body in messages], "127.0.0.1", broker.port)
        assert wait_until(lambda: sink.health.problems) == {"rsus": "RSU old is offline"}
    skipped = {"malformed_message": 2, "oversized_message": 1, "foreign_message": 1}
    assert +sink.health.counts == skipped
    assert [(one.rsu, one.seal) for one in stored(network.folder)] == [
        ("old", "ok"),
        ("old", "replay"),
    ]


def test_it_needs_a_broker(tmp_path):
    assert "give --mqtt" in refusal("collect", small_folder(tmp_path).folder)


def test_the_bench_stores_all_that_it_publishes(broker):
    (row,) = json_lines("bench", "collect", "--records", 2000, "--json")
    assert row["stored"] == row["records"] == 2000
