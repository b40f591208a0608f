import json
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace
from urllib.request import urlopen

import pytest
from broker import Mosquitto, publisher
from cli import refusal
from paho.mqtt.client import Client
from polling import wait_until
from roadside import edit, lossy_records, record, roadside_fixture, rsu_command  # noqa: F401

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.worker import Worker
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import broker_url, web_address
from rsu_decoder.outputs import mqtt
from rsu_decoder.outputs.mqtt_connection import Dialer
from rsu_decoder.outputs.mqtt_queues import OversizedRows
from testbed.traffic import Traffic
from tools import need

VALUES = "ncee/north/values/3"


@pytest.fixture
def broker(roadside, tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "RETRY_S", (0.02, 0.1))
    monkeypatch.setattr(mqtt, "GRACE_S", 0.02)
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


def metrics(sink):
    with urlopen(f"{sink.web_url}metrics") as reply:
        return reply.read()


def on(messages, topic):
    return [json.loads(m.payload) for m in messages[:] if m.topic.startswith(topic)]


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
    assert len(messages) < 650 + 2 * 200 + 10


def test_records_from_before_mqtt_was_on_are_not_sent_and_a_full_disk_stops_none(roadside, broker):
    broker.start()
    with Sink(roadside.network, Outputs()) as sink:
        sink.publish([record(seq=999, time=time.time())])
    with broker.subscriber() as messages, Sink(roadside.network, Outputs(mqtt=url(broker))) as sink:
        with sink.writer.transaction() as store:
            store.connection.execute("PRAGMA max_page_count = 1")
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
    monkeypatch.setattr(mqtt, "REFUSED_S", 0.05)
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
        patch.setattr(Client, "publish", lambda *_: [][0])
        (folder / "secret").write_text("new")
        wait_until(lambda: "IndexError" in roadside.health.problems["mqtt"])
    wait_until(lambda: not roadside.health.problems)
    client_id = publisher(roadside.sink).dialer.client_id
    assert (client_id.isalnum(), len(client_id) <= 23) == (True, True)


def test_findings_reach_the_broker_and_the_metrics(roadside, broker):
    broker.start()
    with broker.subscriber() as messages:
        sink = roadside.start(mqtt=url(broker), web=web_address(0)).sink
        assert b'ncee_records_total{seal="bad",status="unique"} 0.0' in metrics(sink)
        assert b'ncee_findings{kind="loss"} 0.0' in metrics(sink)
        sink.show(lossy_records(time.time()))
        (body,) = wait_until(lambda: [m.payload for m in messages if "findings" in m.topic])
    assert json.loads(body)["findings"][0]["nodes"] == [1]
    assert b'ncee_findings{kind="loss"} 1.0' in metrics(sink)
    assert b'ncee_node_suspect{node="1"} 1.0' in metrics(sink)


def test_values_are_sent_once_and_only_for_fresh_readings(roadside, broker):
    broker.start("allow_anonymous true", "max_inflight_messages 1")  # each confirms the one before
    roadside.network = roadside.network.with_name(3, "Gate #1/+")
    traffic = Traffic(roadside.network)
    good, text, last = (traffic.send((3, 2, 0), body) for body in (b"21C", b"hello", b"-4C"))
    forged = good._replace(packet=good.packet.replace(b"21C", b"99C"))
    with broker.subscriber() as messages:
        roadside.start(mqtt=url(broker)).radio.hear(sent := [good, good, forged, text])
        first, *_ = roadside.expect(sent)
        wait_until(lambda: len(on(messages, "ncee/north/records")) == 4)
        broker.stop()  # after which the last records are sent again
        broker.start()
        roadside.radio.hear([last])
        wait_until(lambda: {"temperature": -4} in [v["values"] for v in on(messages, VALUES)])
    assert on(messages, "ncee/north/records/3")[0]["values"] == {"temperature": 21}
    assert len(on(messages, "ncee/north/records")) > 5
    assert on(messages, VALUES)[:-1] == [
        {
            "node": 3,
            "name": "Gate #1/+",
            "time": first.time,
            "seq": good.seq,
            "path": [3, 2, 0],
            "rsu": "north",
            "values": {"temperature": 21},
        }
    ]


def test_a_short_server_keep_alive_is_honoured(roadside, broker):
    """paho 2.1 pings after our own 30 s, and Mosquitto hangs up on it after 15."""
    broker.start("allow_anonymous true", "max_keepalive 10")

    def keep_alive_s():
        worker = Worker("test", lambda worker: dialer.connect(worker).close())
        worker.join()
        return clients[-1].keepalive

    clients, connect = [], Client.connect
    dialer = Dialer(roadside.network, url(broker), "test")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            Client, "connect", lambda c, *a, **k: (clients.append(c), connect(c, *a, **k))
        )
        assert keep_alive_s() == 10


def test_findings_are_cut_to_the_maximum_packet_size_and_hold_up_nothing(roadside, broker, caplog):
    broker.start("allow_anonymous true", "max_packet_size 512")
    findings = [SimpleNamespace(to_json=lambda n=n: {"text": str(n) * 200}) for n in range(5)]
    sent = list(Traffic(roadside.network).at_random(300))
    with broker.subscriber() as messages:
        publisher(roadside.start(mqtt=url(broker)).sink).on_findings(findings)
        roadside.radio.hear(sent)
        wait_until(lambda: len(seqs(messages)) == 300 and on(messages, "ncee/north/findings"))
        assert states(messages) == [b"online"]
    body = on(messages, "ncee/north/findings")[0]
    assert (len(body["findings"]), body["omitted"]) == (2, 3)
    assert "Maximum Packet Size of 512 bytes, so ncee/north/findings leaves" in caplog.text


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("setting", ["max_packet_size", "message_size_limit"])
def test_a_record_that_cannot_fit_is_named_and_waits_while_the_rest_go_on(
    roadside, broker, setting, restart
):
    broker.start("allow_anonymous true", f"{setting} 450", "set_tcp_nodelay true")
    roadside.network = edit(roadside.network, "[mqtt]", "[mqtt]\nresend_s = 0")
    traffic = Traffic(roadside.network)
    sent = [traffic.send((3, 0), bytes(size)) for size in (1, 60, 1)]
    with broker.subscriber() as messages:
        roadside.start(mqtt=url(broker)).radio.hear(sent)
        wait_until(lambda: seqs(messages) == [sent[0].seq, sent[2].seq])
        wait_until(lambda: "one for ncee/north/records/3 has" in str(roadside.health.problems))
        if setting == "max_packet_size":
            assert "Maximum Packet Size of 450 bytes" in roadside.health.problems["mqtt"]
            assert states(messages) == [b"online"]
        if restart:
            roadside.stop()
            roadside.start(mqtt=url(broker))
            wait_until(lambda: "raise the limit" in str(roadside.health.problems))
            roadside.stop()
        broker.stop()
        broker.start()
        if restart:
            roadside.start(mqtt=url(broker))
        wait_until(lambda: len(seqs(messages)) == 3 and not roadside.health.problems)
        wait_until(lambda: not (roadside.network.folder / ".mqtt-oversized").exists())
    if setting == "max_packet_size":  # the other costs connections, which can repeat messages
        assert len([m for m in messages if "/records/" in m.topic and not m.dup]) == 3


def test_the_rows_that_did_not_fit_are_read_from_format_3s_file():
    sample = Path(__file__).parents[2] / "golden/format3/daemon/mqtt-oversized.json"
    rows = OversizedRows(sample)
    assert (rows.limit, rows.spans) == (450, {"records": (2, 2)})


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["retain_available false"], ["keeps no retained"]),
        (["max_qos 0"], ["only QoS 0"]),
        (["max_qos 0", "retain_available false"], ["only QoS 0", "keeps no retained"]),
    ],
)
def test_a_limited_broker_gets_what_it_allows(roadside, broker, caplog, settings, words):
    broker.start("allow_anonymous true", *settings)
    sent = list(Traffic(roadside.network).at_random(300))
    with broker.subscriber() as messages:
        for part in (sent[:150], sent[150:]):
            roadside.start(mqtt=url(broker)).radio.hear(part)
            roadside.expect(part)
            wait_until(lambda: not roadside.health.problems)
            roadside.stop()
        wait_until(lambda: states(messages) == [b"online", b"offline"] * 2)
    assert [body["seq"] for body in on(messages, "ncee/north/records")] == [s.seq for s in sent]
    assert [caplog.text.count(word) for word in words] == [2] * len(words)  # once in each run
