"""Discovery, against a real Mosquitto."""

import json
import re
import time

import pytest
from broker import Mosquitto
from paho.mqtt import publish
from polling import wait_until
from roadside import edit, record, roadside_fixture  # noqa: F401

from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import broker_url
from rsu_decoder.pipeline.record import with_values
from rsu_decoder.pipeline.report import Report
from testbed.traffic import Traffic

HOSTILE = "a/+/#'\"}}{{ 1/0 }}"
LAYOUTS = f"""
[payloads.weather]
format = ">hB"
nodes = [3]
fields = [
    {{ name = "air", scale = 0.1, unit = "°C", device_class = "temperature" }},
    {{ name = {json.dumps(HOSTILE)}, unit = {json.dumps(HOSTILE)} }},
]
[payloads.door]
format = "B"
nodes = [3]
fields = [{{ name = "open", device_class = "door" }}]
[mqtt]
home_assistant = true
"""


class Watcher:
    """Sees the broker's retained topics as Home Assistant would."""

    def __init__(self, broker, messages):
        self.broker, self.messages = broker, messages
        self.url = broker_url(f"mqtt://127.0.0.1:{broker.port}")

    def retained(self, pattern):
        latest = {m.topic: m.payload for m in self.messages[:] if re.fullmatch(pattern, m.topic)}
        return {topic: json.loads(body) for topic, body in latest.items() if body}

    def entities(self):
        """By the name of the device and of the entity."""
        configs = self.retained("homeassistant/.*/config").items()
        return {(one["device"]["name"], one["name"]): one | {"topic": t} for t, one in configs}

    def state(self, node):
        return self.retained(topic := f"ncee/north/nodes/{node}").get(topic, {})

    def value(self, device, name):
        entity = self.entities().get((device, name))
        key = entity and re.search(r"'(\w+)'\)|\['(\w+)'\]", entity["value_template"])
        return entity and self.state(entity["state_topic"][-1]).get(key[1] or key[2])


@pytest.fixture
def watcher(roadside, tmp_path):
    edit(edit(roadside.network, "[rsu]", '[rsu]\nname = "north"'), "\n[mqtt]\n", LAYOUTS)
    roadside.network = roadside.network.with_name(3, "Bridge").with_address(5, b"\5" * 8)
    broker = Mosquitto(tmp_path)
    broker.start()
    try:
        with broker.subscriber() as messages:
            yield Watcher(broker, messages)
            roadside.stop()
    finally:
        broker.stop()


def test_each_node_is_a_device_with_its_values_and_a_users_words_stay_text(roadside, watcher):
    traffic = Traffic(roadside.network)
    sent = [traffic.send((3, 0), b"\0\xd7\7"), traffic.send((3, 2, 0), b"\1")]
    forged = sent[0]._replace(packet=sent[0].packet.replace(b"\0\xd7\7", b"\1\xd7\7"))
    roadside.start(mqtt=watcher.url).radio.hear([*sent, forged, traffic.send((2, 0), b"23C")])
    wait_until(lambda: watcher.value("Node 2", "temperature") == 23)
    wait_until(lambda: watcher.value("Bridge", "open") == 1)

    entities = watcher.entities()
    assert {device for device, _ in entities} == {"RSU north", "Node 2", "Bridge", "Node 5"}
    names = {name for device, name in entities if device == "Bridge"}
    assert names == {"air", HOSTILE, "open", "Route", "Radio supply"}
    assert [watcher.value("Bridge", name) for name in ("air", HOSTILE)] == [21.5, 7]
    assert watcher.state(3)["route"] == "Bridge → 2 → RSU"
    assert (watcher.state(3)["online"], watcher.state(5)["online"]) == (True, False)
    assert entities["Bridge", HOSTILE]["unit_of_measurement"] == HOSTILE
    assert entities["Bridge", "open"]["topic"].startswith("homeassistant/binary_sensor/")
    assert entities["RSU north", "Findings"]["device_class"] == "problem"
    assert len({one["unique_id"] for one in entities.values()}) == len(entities)
    for one in entities.values():
        assert re.fullmatch(r"homeassistant/\w+/\w+/\w+/config", one["topic"], re.ASCII)
        assert "1/0" not in one["value_template"]


def test_renames_are_followed_and_what_is_gone_is_removed_even_across_a_restart(roadside, watcher):
    roadside.start(mqtt=watcher.url).radio.hear([Traffic(roadside.network).send((3, 0), b"\0\5\7")])
    before = wait_until(lambda: watcher.value("Bridge", "air") and watcher.entities())
    edit(edit(roadside.network, '"Bridge"', '"Ford"'), '"air", scale = 0.1', '"water", scale = 2')
    wait_until(lambda: watcher.value("Ford", "water") == 10)
    wait_until(lambda: not any(device == "Bridge" for device, _ in watcher.entities()))
    assert ("Ford", "air") not in watcher.entities()
    assert watcher.entities()["Ford", "open"]["unique_id"] == before["Bridge", "open"]["unique_id"]

    roadside.stop()
    (roadside.network.folder / "radios.json").unlink()
    roadside.network = edit(roadside.network, '"open"', '"ajar"')
    watcher.messages[:] = [one for one in watcher.messages if one.payload]
    roadside.start(mqtt=watcher.url)
    wait_until(lambda: ("Ford", "ajar") in watcher.entities() and not watcher.state(5))
    wait_until(lambda: not {("Ford", "open"), ("Node 5", "Route")} & watcher.entities().keys())
    assert watcher.value("Ford", "water") == 10
    assert not any("3_value_water" in one.topic and not one.payload for one in watcher.messages)


def test_everything_is_announced_again_when_home_assistant_starts(roadside, watcher):
    roadside.start(mqtt=watcher.url)
    before = wait_until(lambda: watcher.state(5) and watcher.entities())

    def restarted():
        publish.single("homeassistant/status", "online", hostname="127.0.0.1", port=port)
        time.sleep(0.2)
        return watcher.entities() == before and watcher.state(5)

    port = watcher.broker.port
    watcher.messages.clear()
    wait_until(restarted)


def test_a_node_is_unavailable_once_it_is_silent_and_its_report_gives_its_supply(roadside, watcher):
    network, now = edit(roadside.network, "[rsu]", "[rsu]\nsilent_s = 100"), 1.7e9
    with Sink(network, Outputs(mqtt=watcher.url), clock=lambda: now) as sink:
        reading = with_values(record((2, 0), time=now, payload=b"23C"), network)
        sink.publish([reading], [Report(record((2, 0), time=now), 9, 0, 0, 9000, 3287, {})])
        wait_until(lambda: watcher.state(2).get("online"))
        assert watcher.value("Node 2", "Radio supply") == 3.287
        now += 101
        wait_until(lambda: sink.publish([]) or not watcher.state(2)["online"])
