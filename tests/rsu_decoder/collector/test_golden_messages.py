"""Format 3's MQTT messages and small files, which were made on format 2's network chain-path."""

import json
import shutil
from pathlib import Path

import pytest

from rsu_decoder.collector.collector import collector_dialer
from rsu_decoder.collector.filing import Filing
from rsu_decoder.collector.judge import CrossRsuJudge
from rsu_decoder.collector.messages import MessageReader
from rsu_decoder.common.health import Health
from rsu_decoder.daemon.folder_watch import FolderWatch
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import broker_url
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt import values_body
from rsu_decoder.outputs.mqtt_connection import client_id

GOLDEN = Path(__file__).parents[2] / "golden"
SAMPLES = GOLDEN / "format3" / "daemon"


@pytest.fixture
def network(tmp_path):
    return Network.open(shutil.copytree(GOLDEN / "format2" / "chain-path", tmp_path / "net"))


def test_an_rsus_messages_give_the_true_times_and_the_same_values(network):
    lines = map(json.loads, (SAMPLES / "mqtt.jsonl").read_text().splitlines())
    bodies, reader = {line["topic"]: line["body"] for line in lines}, MessageReader(network)
    read = (reader.read(topic, json.dumps(body).encode()) for topic, body in bodies.items())
    *arrivals, heartbeat = filter(None, read)
    assert (heartbeat.rsu, heartbeat.stepped_s, heartbeat.is_foreign) == ("north", 86400, False)
    with Sink(network, Outputs(), durable=True) as sink:
        (first, second), _ = Filing(sink.writer, CrossRsuJudge(30)).file(arrivals, heartbeat.sent)
    assert 0 < second.time - first.time < 5
    values = json.loads(values_body(first, network, "collector"))
    for name in ("north", "collector"):
        assert values.items() >= bodies[f"ncee/{name}/values/3"].items()


def test_the_newest_keys_are_taken_over_an_older_secrets_file(network):
    shutil.copy(SAMPLES / "newest-keys.json", network.folder / ".newest-keys")
    taken = []
    FolderWatch(network, Health(), taken.append).look()
    assert (taken[0].secrets.revocations, taken[0].secrets.link_key) == ({3: 1}, bytes(range(16)))


def test_a_collector_keeps_its_session(network):
    stored = json.loads((SAMPLES / "collector-session.json").read_text())
    stored["inode"] = network.folder.stat().st_ino
    (network.folder / ".collector").write_text(json.dumps(stored))
    dialer = collector_dialer(network, broker_url("127.0.0.1"))
    name = network.settings.rsu.name or ""
    assert dialer.client_id == client_id(network, f"collector {name} centre:/var/lib/ncee/net")
