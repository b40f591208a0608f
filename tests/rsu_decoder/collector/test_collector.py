"""A daemon, a real Mosquitto and a collector, each with its own folder."""

import json
import logging
import shutil
import time
from contextlib import ExitStack

import pytest
from broker import Mosquitto, only_mqtt_3, publisher
from paho.mqtt.publish import single
from polling import wait_until
from roadside import edit, roadside_fixture, small_folder  # noqa: F401

from rsu_decoder.collector import collector, filing
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import broker_url
from rsu_decoder.network.network import Network
from rsu_decoder.outputs import mqtt
from rsu_decoder.store.query import Filter, stored_records
from testbed.traffic import Traffic

HOUR = 3600


class Centre:
    """A collector in this process."""

    def __init__(self, folder, port, stack):
        self.folder, self.port, self.records = folder, port, []
        self._running = stack.enter_context(ExitStack())

    def start(self, *, wait=True):
        clock = time.monotonic() - time.clock_gettime(time.CLOCK_REALTIME)
        self.sink = Sink(
            Network.open(self.folder),
            Outputs(),
            durable=True,
            clock=lambda: time.monotonic() - clock,  # right, whatever a test does to the RSU's
            on_record=self.records.append,
        )
        self.health = self._running.enter_context(self.sink).health
        url = broker_url(f"127.0.0.1:{self.port}")
        self._running.enter_context(collector.Collector(self.sink, url))
        wait_until(lambda: not wait or "mqtt" not in self.health.problems)
        return self

    def stop(self):
        self._running.close()

    def edit(self, old, new):
        edit(Network.open(self.folder), old, new)

    def problem(self, subject):
        return self.health.problems.get(subject, "")

    def expect(self, sent):
        wait_until(lambda: len(self.records) >= len(sent))
        stored = list(stored_records(self.folder / "records.db", Filter()))
        assert sorted(one.packet for one in stored) == sorted(one.packet for one in sent)
        return stored


@pytest.fixture
def broker(tmp_path, monkeypatch):
    for module, name, value in (
        (mqtt, "RETRY_S", (0.02, 0.1)),
        (mqtt, "GRACE_S", 0.02),
        (mqtt, "IDLE_S", 0.02),
        (collector, "RETRY_S", 0.02),
    ):
        monkeypatch.setattr(module, name, value)
    mosquitto = Mosquitto(tmp_path)
    mosquitto.start()
    yield mosquitto
    mosquitto.stop()


@pytest.fixture
def centre(roadside, broker, tmp_path):
    """Makes a collector on a copy of the RSU's folder."""
    shutil.copytree(roadside.network.folder, tmp_path / "clean")
    roadside.network = edit(roadside.network, "[rsu]", '[rsu]\nname = "north"')
    with ExitStack() as stack:
        stack.callback(roadside.stop)

        def make(name="centre", original="clean", port=broker.port):
            return Centre(shutil.copytree(tmp_path / original, tmp_path / name), port, stack)

        yield make


@pytest.fixture
def send(roadside, broker):
    """Starts the daemon at its first call. `send.all` has all that was sent."""
    traffic = Traffic(roadside.network)

    def send(*paths, payload=b"21C"):
        if not send.all:
            roadside.start(mqtt=broker_url(f"127.0.0.1:{broker.port}"))
        roadside.radio.hear(sent := [traffic.send(path, payload) for path in paths])
        send.all += sent
        return roadside.expect(sent)

    send.all = []
    return send


def restart(broker, *settings):
    broker.stop()
    broker.start("allow_anonymous true", *settings)


def test_records_of_unknown_nodes_are_kept_across_a_restart_and_taken_up(centre, send):
    one = centre()
    one.edit("nodes = 8", "nodes = 4")
    one.start()
    shown = send((1, 0), *[(7, 0), (6, 2, 0)] * 10)
    assert "a node that the folder lacks" in wait_until(lambda: one.problem("held"))
    one.stop()
    one.start()
    wait_until(lambda: one.problem("held"))
    assert len(one.records) == 1
    one.edit("nodes = 4", "nodes = 8")
    assert [record.time for record in one.expect(send.all)] == [record.time for record in shown]
    wait_until(lambda: not one.health.problems)


def test_what_is_kept_has_a_limit(centre, send, monkeypatch):
    monkeypatch.setattr(filing, "MAX_HELD", 5)
    one = centre()
    one.edit("nodes = 8", "nodes = 4")
    one.start()
    send(*[(7, 0)] * 8)
    wait_until(lambda: one.health.counts["held"] == 3)
    one.edit("nodes = 4", "nodes = 8")
    one.expect(send.all[3:])


@pytest.mark.parametrize("at_start", [False, True])
def test_seals_turned_off_by_mistake_cost_no_record(centre, send, at_start):
    one = centre()
    if not at_start:
        one.start()
        send(*[(1, 0)] * 5)
        one.expect(send.all)
    one.edit('seal = "source"', 'seal = "off"')
    if at_start:
        one.start()
    send(*[(2, 0)] * 5)
    assert "seal" in wait_until(lambda: one.problem("held" if at_start else "network"))
    one.edit('seal = "off"', 'seal = "source"')
    send(*[(3, 0)] * 5)
    one.expect(send.all)
    wait_until(lambda: not one.health.problems)


def test_a_new_topic_waits_for_a_restart_and_costs_no_record(centre, send, caplog):
    caplog.set_level(logging.INFO)
    one = centre().start()
    one.edit("[mqtt]", '[mqtt]\ntopic = "other"')
    wait_until(lambda: '[mqtt] topic = "other" (needs a restart)' in caplog.text)
    send((1, 0))
    one.expect(send.all)


def test_another_network_on_the_topic_raises_no_alert(centre, send, broker, tmp_path):
    one = centre().start()
    (record,) = send((1, 0))
    packet = Traffic(small_folder(tmp_path / "other", symbols=31)).send((1, 0)).packet
    body = record.to_json() | {"rsu": "other", "packet_hex": packet.hex()}
    one.expect(send.all)
    single("ncee/other/records/1", json.dumps(body), 1, port=broker.port, hostname="127.0.0.1")
    wait_until(lambda: one.health.counts["foreign_message"])
    assert not one.health.problems


@pytest.fixture
def set_clock(monkeypatch, caplog):
    """Puts the RSU's clock so far ahead, and waits until a running daemon has noticed."""
    true = time.time

    def set_clock(ahead_s, health=None):
        steps = health and health.counts["clock"]
        monkeypatch.setattr(time, "time", lambda: true() + ahead_s)
        wait_until(lambda: not health or health.counts["clock"] > steps)

    return set_clock


def assert_just_now(records):
    now = time.clock_gettime(time.CLOCK_REALTIME)
    assert [record.time for record in records] == pytest.approx([now] * len(records), abs=100)


def test_the_records_after_a_clock_is_set_right_are_right(roadside, centre, send, set_clock):
    one = centre().start()
    set_clock(HOUR)
    send(*[(1, 0)] * 3)
    one.expect(send.all)
    set_clock(0, roadside.health)
    send(*[(1, 0)] * 6)
    assert_just_now(one.expect(send.all))


@pytest.mark.parametrize("ahead_s", [-24 * HOUR, 24 * HOUR])
@pytest.mark.parametrize("restarts", [False, True])
def test_a_backlog_from_before_a_step_gets_its_true_times(
    roadside, broker, centre, send, set_clock, ahead_s, restarts
):
    one = centre().start()
    broker.stop()
    set_clock(ahead_s)
    send(*[(1, 0)] * 5)
    set_clock(0, roadside.health)
    send(*[(2, 0)] * 5)
    if restarts:
        roadside.stop()
        roadside.start(mqtt=broker_url(f"127.0.0.1:{broker.port}"))
    broker.start()
    assert_just_now(one.expect(send.all))


def test_it_falls_back_to_mqtt_3_and_keeps_its_session(broker, centre, send, caplog):
    with only_mqtt_3(broker) as port:
        one = centre(port=port).start()
        send((1, 0))
        one.expect(send.all)
        one.stop()
        send((2, 0))
        one.start().expect(send.all)
        one.stop()
    assert "speaks only MQTT 3.1.1" in caplog.text


@pytest.mark.parametrize("setting", ["max_qos 0", "retain_available false"])
def test_it_works_with_a_limited_broker(broker, centre, send, setting):
    restart(broker, setting)
    one = centre().start()
    send(*[(1, 0)] * 30)
    one.expect(send.all)
    assert not one.health.problems


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ("topic write ncee/#", "let this client read ncee/#"),
        ("topic read ncee/#\ntopic write ncee/north/#", "refuses ncee/collector/"),
        ("topic readwrite ncee/#\ntopic deny ncee/collector/findings", "collector/findings"),
    ],
)
def test_access_rules_that_deny_it_are_named(
    broker, centre, send, tmp_path, monkeypatch, rules, words
):
    monkeypatch.setattr(collector, "ECHO_S", 0.2)
    (acl := tmp_path / "acl").write_text(rules + "\n")
    restart(broker, f"acl_file {acl}")
    one = centre().start(wait=False)
    wait_until(lambda: words in one.problem("mqtt"))
    if "read" in rules:
        send((1, 0))
        one.expect(send.all)
    restart(broker)
    wait_until(lambda: not one.problem("mqtt"))


@pytest.mark.parametrize("copied", ["clean", "centre"])
def test_collectors_on_copies_of_one_folder_each_get_everything(centre, send, copied, caplog):
    first = centre().start()
    first.stop()
    second = centre("second", copied).start()
    first.start()
    send(*[(1, 0)] * 20)
    for one in (first, second):
        one.expect(send.all)
    assert ("is a copy" in caplog.text) == (copied == "centre")


def test_a_renamed_folder_and_an_older_collectors_keep_their_sessions(centre, send, tmp_path):
    one = centre()
    (one.folder / mqtt.LOCK_FILE).touch()
    network = one.start().sink.network
    assert publisher(one.sink).dialer.client_id == collector.client_id(network, "collector ")
    one.stop()
    send((1, 0))
    one.folder = one.folder.rename(tmp_path / "renamed")
    one.start().expect(send.all)


def test_two_with_one_client_id_say_so(centre, caplog):
    caplog.set_level(logging.INFO)
    both = [centre(name) for name in ("first", "second")]
    for one in both:
        one.edit("[mqtt]", '[mqtt]\nclient_id = "same"')
        one.start(wait=False)
    wait_until(lambda: all("with the client id same" in one.problem("mqtt") for one in both))


def test_a_packet_that_two_rsus_hear_gives_its_values_once(broker, centre, send):
    one = centre().start()
    with broker.subscriber() as messages:
        (record,) = send((3, 2, 0))
        body = json.dumps(record.to_json() | {"rsu": "south"})
        one.expect(send.all)
        single("ncee/south/records/3", body, 1, port=broker.port, hostname="127.0.0.1")
        wait_until(lambda: len(one.records) == 2)
        send((4, 0), payload=b"5C")
        wait_until(lambda: any(m.topic == "ncee/collector/values/4" for m in messages))
    (body,) = [json.loads(m.payload) for m in messages if m.topic == "ncee/collector/values/3"]
    assert (body["values"], body["path"], body["rsu"]) == ({"temperature": 21}, [3, 2, 0], "north")
    assert not +one.health.counts


def test_an_outputs_subscription_gets_each_message_once_and_none_from_before(broker, centre):
    def publish(body, **options):
        single("ncee/collector/send/3", body, 1, port=broker.port, hostname="127.0.0.1", **options)

    one, heard = centre(), []
    for run in range(2):
        topics = one.start().sink.context.topics
        topics.subscribe("ncee/collector/send/+", lambda *message: heard.append(message[1:]))
        wait_until(lambda: publish("ping") or heard)
        publish("last", retain=bool(run))
        wait_until(lambda: (b"last", bool(run)) in heard)  # noqa: B023
        one.stop()
        assert [body for body, _ in heard if body != b"ping"] == [b"last"]
        heard.clear()
        publish("while it is away")
