import json
import subprocess
import sys
import time

import pytest
from broker import Mosquitto
from cli import refusal
from polling import wait_until
from roadside import edit, lossy_records, record, roadside_fixture, rsu_command  # noqa: F401

from rsu_decoder.common.errors import InputError
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import broker_url, web_address
from rsu_decoder.outputs import mqtt
from rsu_decoder.outputs.web.metrics import Metrics
from testbed.traffic import Traffic
from tools import need


@pytest.fixture
def broker(roadside, tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "_RETRY_S", (0.02, 0.1))
    monkeypatch.setattr(mqtt, "_GRACE_S", 0.02)
    monkeypatch.delenv("NCEE_MQTT_PASSWORD", raising=False)
    roadside.network = edit(roadside.network, "[rsu]", '[rsu]\nname = "north"')
    mosquitto = Mosquitto(tmp_path)
    yield mosquitto
    roadside.stop()
    mosquitto.stop()


def url(broker, scheme="mqtt"):
    return broker_url(f"{scheme}://127.0.0.1:{broker.port}")


def seqs(messages):
    """In order of first arrival, since QoS 1 may repeat."""
    records = (json.loads(m.payload) for m in messages[:] if "/records/" in m.topic)
    return list(dict.fromkeys(record["seq"] for record in records))


def states(messages):
    return [m.payload for m in messages[:] if m.topic == "ncee/north/status"]


def test_topics_payloads_and_state(roadside, broker):
    broker.start()
    with broker.subscriber() as messages:
        roadside.start(mqtt=url(broker)).radio.hear(
            sent := [Traffic(roadside.network).send((3, 0))]
        )
        (shown,) = roadside.expect(sent)
        roadside.stop()
        wait_until(lambda: states(messages) == [b"online", b"offline"])
    message = messages[1]
    assert (message.topic, message.qos) == ("ncee/north/records/3", 1)
    body = json.loads(message.payload)
    assert body.pop("sent") >= shown.time
    assert body == {"rsu": "north", **shown.to_json(), "packet_hex": shown.packet.hex(), "row": 1}


def test_a_second_daemon_does_not_throw_the_first_off_the_broker(roadside, broker):
    broker.start()
    with broker.subscriber() as messages:
        roadside.start(mqtt=url(broker))
        flags = "--port", "loop://", "--mqtt", f"mqtt://127.0.0.1:{broker.port}"
        assert "another daemon" in refusal("rsu", roadside.network.folder, *flags)
        assert wait_until(lambda: states(messages)) == [b"online"]


def test_publishing_goes_on_when_the_database_is_cleared(roadside, broker):
    broker.start()
    sent = list(Traffic(roadside.network).at_random(10))
    with broker.subscriber() as messages:
        roadside.start(mqtt=url(broker)).radio.hear(sent[:8])
        wait_until(lambda: len(seqs(messages)) == 8)
        roadside.sink.database.unlink()
        wait_until(lambda: roadside.sink.database.exists() and not roadside.health.problems)
        roadside.radio.hear(sent[8:])
        wait_until(lambda: seqs(messages) == [one.seq for one in sent])


def test_every_record_arrives_through_an_outage_and_a_restart(roadside, broker):
    traffic, sent = Traffic(roadside.network), []

    def send(count):
        sent.extend(more := list(traffic.at_random(count)))
        roadside.radio.hear(more)
        roadside.expect(more)

    broker.start()
    roadside.network = edit(roadside.network, "[mqtt]", "[mqtt]\nresend_s = 0")
    with broker.subscriber() as messages:
        roadside.start(mqtt=url(broker))
        send(200)
        broker.stop()
        send(300)
        wait_until(lambda: "mqtt" in roadside.health.problems)
        broker.start()
        wait_until(lambda: len(seqs(messages)) == 500)
        broker.stop()
        send(100)
        roadside.stop()
        broker.start()
        roadside.start(mqtt=url(broker))
        send(50)
        wait_until(lambda: len(seqs(messages)) == 650)
    assert sorted(seqs(messages)) == sorted(one.seq for one in sent)
    assert len(messages) < 650 + 2 * mqtt._BATCH + 10


def test_records_from_before_mqtt_was_on_are_not_sent_and_a_full_disk_stops_none(roadside, broker):
    broker.start()
    with Sink(roadside.network, Outputs()) as sink:
        sink.publish([record(seq=999, time=time.time())])
    with broker.subscriber() as messages, Sink(roadside.network, Outputs(mqtt=url(broker))) as sink:
        sink.writer._store.connection.execute("PRAGMA max_page_count = 1")
        sink.publish([record(seq=n, packet=bytes(99)) for n in range(300)])
        assert "store" in sink.health.problems
        wait_until(lambda: len(seqs(messages)) == 300)
    assert seqs(messages) == list(range(300))


def test_a_killed_daemon_leaves_its_will(roadside, broker):
    broker.start()
    with broker.subscriber() as messages:
        with rsu_command(roadside, "--mqtt", f"127.0.0.1:{broker.port}"):
            wait_until(lambda: states(messages) == [b"online"])
        wait_until(lambda: states(messages) == [b"online", b"offline"])
    with broker.subscriber("latecomer") as messages:
        assert (wait_until(lambda: messages)[0].retain, states(messages)) == (True, [b"offline"])


def test_tls_certificates_and_passwords(roadside, broker, monkeypatch):
    folder = roadside.network.folder
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = "-keyout key.pem -out ca.pem -addext subjectAltName=IP:127.0.0.1"
    for command in (
        [need("openssl"), *make.split(), *files.split()],
        [need("mosquitto_passwd"), "-c", "-b", "users", "rsu", "pässword"],
    ):
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    ca, key = folder / "ca.pem", folder / "key.pem"
    tls = [f"cafile {ca}", f"certfile {ca}", f"keyfile {key}", "require_certificate true"]
    broker.start(*tls, f"password_file {folder}/users")

    def problem_after(line):
        roadside.network = edit(roadside.network, "[mqtt]", f"[mqtt]\n{line}")
        with Sink(roadside.network, Outputs(mqtt=url(broker, "mqtts"))) as sink:
            wait_until(lambda: "cannot" in sink.health.problems["mqtt"])
            return sink.health.problems["mqtt"]

    def log_in(client):
        client.tls_set(ca, ca, key)
        client.username_pw_set("rsu", "pässword")

    assert "certificate verify failed" in problem_after('username = "rsu"')
    certificates = 'ca_file = "ca.pem"\ncert_file = "ca.pem"\nkey_file = "key.pem"'
    assert "Not authorized" in problem_after(certificates)
    with pytest.raises(InputError, match="use mqtts://"):
        roadside.start(mqtt=url(broker))
    (folder / "secret").write_text("pässword\r\n", "utf-8-sig")
    with broker.subscriber(prepare=log_in) as messages:
        for seq, password in enumerate(["pässword", "wrong"]):
            monkeypatch.setenv("NCEE_MQTT_PASSWORD", password)
            with Sink(roadside.network, Outputs(mqtt=url(broker, "mqtts"))) as sink:
                sink.publish([record(seq=seq, time=time.time())])
                wait_until(lambda seq=seq: seq in seqs(messages))
            if not seq:
                roadside.network = edit(
                    roadside.network, "[mqtt]", '[mqtt]\npassword_file="secret"'
                )


def test_a_missing_extra_or_file_is_named(roadside, broker, monkeypatch):
    roadside.network = edit(roadside.network, "[mqtt]", '[mqtt]\nca_file = "none.pem"')
    with pytest.raises(InputError, match="ca_file"):
        roadside.start(mqtt=url(broker, "mqtts"))
    monkeypatch.setitem(sys.modules, "paho.mqtt.client", None)
    with pytest.raises(InputError, match=r"pip install .*\[mqtt\]"):
        roadside.start(mqtt=url(broker))


def test_a_denied_topic_is_reported_and_its_records_wait(roadside, broker, tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "_REFUSED_S", 0.05)
    (acl := tmp_path / "acl").write_text("topic read #\ntopic write ncee/north/status\n")
    broker.start("allow_anonymous true", f"acl_file {acl}")
    sent = list(Traffic(roadside.network).at_random(21))
    with broker.subscriber() as messages:
        roadside.start(mqtt=url(broker)).radio.hear(sent)
        wait_until(lambda: "refuses ncee/north/records" in str(roadside.health.problems))
        broker.stop()
        broker.start()
        wait_until(lambda: len(seqs(messages)) == 21 and not roadside.health.problems)


def test_any_error_costs_a_connection_and_the_password_is_read_afresh(
    roadside, broker, monkeypatch
):
    folder = roadside.network.folder
    subprocess.run(
        [need("mosquitto_passwd"), "-c", "-b", folder / "users", "rsu", "new"], check=True
    )
    broker.start(f"password_file {folder}/users")
    (folder / "secret").write_text("old")
    roadside.network = edit(
        roadside.network, "[mqtt]", '[mqtt]\nusername="rsu"\npassword_file="secret"'
    )
    roadside.start(mqtt=url(broker))
    wait_until(lambda: "password" in roadside.health.problems["mqtt"])
    with monkeypatch.context() as patch:
        patch.setattr(mqtt.MqttOutput, "_serve", lambda *_: [][0])
        (folder / "secret").write_text("new")
        wait_until(lambda: "IndexError" in roadside.health.problems["mqtt"])
    wait_until(lambda: not roadside.health.problems)
    client_id = roadside.sink._mqtt._maker.client_id
    assert (client_id.isalnum(), len(client_id) <= 23) == (True, True)


def test_findings_reach_the_broker_and_the_metrics(roadside, broker):
    broker.start()
    with broker.subscriber() as messages:
        sink = roadside.start(mqtt=url(broker), web=web_address(0)).sink
        metrics = Metrics(sink._view, sink.health, time.time)
        assert b'ncee_records_total{seal="bad",status="unique"} 0.0' in metrics.text()
        assert b'ncee_findings{kind="loss"} 0.0' in metrics.text()
        sink.show(lossy_records(time.time()))
        (body,) = wait_until(lambda: [m.payload for m in messages if "findings" in m.topic])
    assert json.loads(body)["findings"][0]["nodes"] == [1]
    assert b'ncee_findings{kind="loss"} 1.0' in metrics.text()
    assert b'ncee_node_suspect{node="1"} 1.0' in metrics.text()
