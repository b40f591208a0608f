"""The routes of the web server, and what they say of a network."""

import json
import socket
from contextlib import ExitStack, closing
from dataclasses import replace
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from browser import fetch, readings, web_sink
from polling import wait_until
from prometheus_client.parser import text_string_to_metric_families
from roadside import edit, record, roadside_fixture, small_folder  # noqa: F401

from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.liveness import Liveness
from rsu_decoder.common.errors import InputError
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import web_address
from rsu_decoder.outputs.web.network_view import NetworkView
from rsu_decoder.outputs.web.server import MAX_CONNECTIONS
from testbed.traffic import Traffic


def get(sink, target, method="GET", **headers):
    with closing(HTTPConnection(urlsplit(sink.web_url).netloc, timeout=30)) as connection:
        connection.request(method, target, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode(), reply.headers


def metrics(sink):
    """By name and label values, in the order of the labels' names."""
    families = text_string_to_metric_families(get(sink, "/metrics")[1])
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


def alerts(state):
    return [alert["text"] for alert in state["alerts"]]


def test_metrics_and_health_follow_the_daemon(roadside):
    sink = roadside.start(web=web_address(0)).sink
    traffic = Traffic(roadside.network)
    sent = [traffic.send((3, 2, 0)) for _ in range(4)]
    del sent[1]
    roadside.radio.write(b"noise")
    roadside.radio.hear(sent)
    roadside.expect(sent)
    wait_until(lambda: get(sink, "/health")[:2] == (200, '{"ok": true, "problems": {}}\n'))
    roadside.radio.unplug()
    wait_until(lambda: get(sink, "/health")[0] == 503)
    assert "port" in json.loads(get(sink, "/health")[1])["problems"]
    samples = metrics(sink)
    assert samples["ncee_records_total", "ok", "unique"] == 3
    assert samples["ncee_node_received_total", "3"] == 3
    assert samples["ncee_node_lost", "3"] == 1
    assert samples["ncee_skipped_total", "noise_bytes"] == 5
    assert samples["ncee_problem", "port"] == samples["ncee_interruptions_total", "port"] == 1


def test_the_map_starts_from_the_database_and_the_counts_from_zero(roadside):
    roadside.start().radio.hear(sent := [Traffic(roadside.network).send((3, 2, 0))])
    roadside.expect(sent)
    roadside.stop()
    state = json.loads(get(roadside.start(web=web_address(0)).sink, "/state.json")[1])
    assert {(link["from"], link["to"]) for link in state["links"]} == {(3, 2), (2, 0)}
    assert state["records"] == 0


def test_it_is_local_read_only_and_serves_only_its_routes(roadside):
    with Sink(roadside.network, Outputs(web=web_address(0))) as sink:
        assert sink.web_url.startswith("http://127.0.0.1:")
        status, _, headers = get(sink, "/?x", Host="localhost:1")
        assert status == 200
        assert headers["Content-Security-Policy"].startswith("default-src 'none'")
        assert get(sink, "/", "HEAD")[:2] == (200, "")
        assert get(sink, "/state.json", "POST")[0] == 501
        for host in ("other.example", "127.0.0.1.example", "", "["):
            assert get(sink, "/state.json", Host=host)[0] == 403
        for target in ("/../secrets.json", "/network.toml", "/output.py", "/page/"):
            assert get(sink, target)[0] == 404
        taken = web_address(urlsplit(sink.web_url).port)
        with pytest.raises(InputError, match="choose another with --web"):
            Sink(roadside.network, Outputs(web=taken)).__enter__()


def test_connections_are_bounded_and_come_free_again(roadside):
    with Sink(roadside.network, Outputs(web=web_address(0))) as sink:
        address = ("127.0.0.1", urlsplit(sink.web_url).port)
        with ExitStack() as stack:
            for _ in range(MAX_CONNECTIONS + 1):
                last = stack.enter_context(socket.create_connection(address, 30))
            assert last.recv(1) == b""
            assert sink.health.counts["web"] == 1

        def answers():
            try:
                return get(sink, "/health")[0] == 200
            except OSError:
                return False

        wait_until(answers)


def test_every_field_of_the_first_routes_is_still_there(tmp_path):
    with web_sink(small_folder(tmp_path), 1000.0) as sink:
        sink.publish([record(rsu="north"), record(seal="bad")])
        state, detail = fetch(sink, "state.json"), fetch(sink, "nodes/3.json")
    promised = [
        (state, "now root records nodes links packets rsus findings alerts title"),
        (state["nodes"][0], "id name received lost seen depth rssi_dbm silent suspect gone"),
        (state["links"][0], "from to rsu packets weight seen"),
        (state["packets"][0], "key time source path rsu route payload remarks suspect"),
        (state["rsus"][0], "name records trouble"),
        (state["alerts"][0], "kind text time"),
        (detail, "id routes report"),
        (detail["routes"][0], "time path route"),
    ]
    for found, fields in promised:
        assert found.keys() >= set(fields.split())


def test_alerts_come_and_go_and_forgeries_draw_nothing(tmp_path):
    now = 1000.0
    with web_sink(small_folder(tmp_path), lambda: now) as sink:
        sink.publish([record(), record((2, 0)), *[record((4, 0), seal="bad")] * 2])
        sink.publish([record((5, 0), status="guess", time=1050.0)])
        now = 1061.0
        state = fetch(sink, "state.json")
        assert alerts(state) == [
            "2 packets from 4 with a bad seal",
            "Node 2 is silent",
            "Node 3 is silent",
        ]
        assert state["status"]["text"] == "Needs attention: 2 of 3 nodes are silent, faulty packets"
        assert [link["from"] for link in state["links"]] == [2, 3]
        now = 1120.0
        assert fetch(sink, "state.json")["links"][1]["weight"] == 0.5
        now = 5001.0
        sink.publish([record((3, 2, 5, 0), seq=2, time=5000.0)])
        assert alerts(fetch(sink, "state.json")) == []


def test_a_flashed_node_is_awaited_and_then_missed_but_a_spare_id_never_is(tmp_path):
    network, now = small_folder(tmp_path).with_address(2, bytes(8)), 1000.0
    with web_sink(network, lambda: now) as sink:
        sink.publish(readings([(1, 0)], 1000, 1010))
        status = fetch(sink, "state.json")["status"]
        assert (status["level"], status["text"]) == ("waiting", "Waiting to hear 1 of 2 nodes")
        now = 2200.0
        sink.publish(readings([(1, 0)], 1010, now))
        state, samples = fetch(sink, "state.json"), metrics(sink)
    assert [node["state"] for node in state["nodes"]] == ["alive", "unheard", *["spare"] * 5]
    assert state["status"]["text"] == "Needs attention: 1 of 2 nodes is silent"
    assert [samples["ncee_node_silent", node] for node in "123"] == [0, 1, 0]


def test_after_an_outage_nothing_is_called_well_until_it_is_heard_again(tmp_path):
    network, paths = small_folder(tmp_path), [(1, 0), (2, 0)]
    with web_sink(network, 1000.0) as sink:
        sink.publish(readings(paths, 900, 1000))
    with web_sink(network, 5000.0) as sink:
        assert fetch(sink, "state.json")["status"] == {
            "level": "waiting",
            "text": "Waiting for packets",
            "detail": "0 of 2 nodes heard · nothing heard for 66.8 minutes",
        }
        sink.publish([record((1, 0), seq=500, time=5000.0)])
        assert fetch(sink, "state.json")["status"]["text"] == "Waiting to hear 1 of 2 nodes"
        looped = record((2, 1, 2, 0), seq=500, time=5000.0, status="inconsistent")
        sink.publish([replace(looped, path=None, loop=looped.path)])
        assert fetch(sink, "state.json")["status"]["text"] == "The network is well"


def test_a_finished_simulation_does_not_fall_silent(tmp_path):
    now = 1000.0
    with web_sink(small_folder(tmp_path), lambda: now, simulated=True) as sink:
        sink.publish(readings([(1, 0)], 900, now))
        sink.end()
        now = 5000.0
        state = fetch(sink, "state.json")
    assert (state["finished"], state["status"]["level"]) == (True, "good")


def test_only_a_sure_accusation_puts_a_node_at_fault(tmp_path):
    kinds = [("low_supply", True), ("loss", False), ("loss", True)]
    found = [
        Finding(nodes=(node,), kind=kind, packets=9, text=f"node {node}", sure=sure)
        for node, (kind, sure) in enumerate(kinds, 1)
    ]
    network = small_folder(tmp_path)
    view = NetworkView(network, Liveness(network, 1000), 1000)
    view.findings = found
    state = view.snapshot(1000, {})
    assert [node["id"] for node in state["nodes"] if node["accused"]] == [3]
    assert [node["id"] for node in state["nodes"] if node["suspect"]] == [1, 2, 3]
    assert [(alert["text"], alert["level"]) for alert in state["alerts"]] == [
        ("Node 3", "bad"),
        ("Node 1", "warning"),
        ("Node 2", "warning"),
    ]


@pytest.mark.parametrize("is_moving", [False, True])
def test_silent_nodes_stay_on_the_map_unless_they_are_vehicles(tmp_path, is_moving):
    sent = readings([(node, 0) for node in range(1, 7)], 0, 600)
    if is_moving:
        sent = [record((r.source, 7, 0), seq=r.seq, time=r.time) if r.seq % 2 else r for r in sent]
    with web_sink(small_folder(tmp_path), 1000.0) as sink:
        sink.publish(sent + readings([(7, 0)], 600, 1000))
        state = fetch(sink, "state.json")
    staying = [node["id"] for node in state["nodes"] if not node["gone"]]
    assert staying == ([7] if is_moving else [1, 2, 3, 4, 5, 6, 7])
    assert state["status"]["text"] == (
        "The network is well" if is_moving else "Needs attention: 6 of 7 nodes are silent"
    )


def test_loss_with_no_culprit_is_an_alert_until_it_is_ten_minutes_old(tmp_path):
    paths, now = [(node, 0) for node in range(1, 8)], 1000.0
    with web_sink(small_folder(tmp_path), lambda: now) as sink:
        sink.publish([one for one in readings(paths, 690, now) if one.seq % 2])
        state = fetch(sink, "state.json")
        assert alerts(state) == ["Only 51.6% of packets arrived in the last 10 minutes"]
        now = 1700.0
        sink.publish(readings(paths, 1000, now))
        assert "100% of packets" in fetch(sink, "state.json")["status"]["detail"]


def test_values_are_metrics_whose_names_and_units_stay_text(roadside):
    odd = 'a"} 1 \\n{x="°'
    fields = f"[{{name = '{odd}', scale = 0.1, unit = '{odd}'}}, 'door']"
    layout = f"[payloads.p]\nformat = '>hB'\nfields = {fields}"
    roadside.network = edit(roadside.network, "\n[node]", f"\n{layout}\n[node]\nleaves = [5]")
    roadside.network = roadside.network.with_name(3, odd)
    sink, traffic = roadside.start(web=web_address(0)).sink, Traffic(roadside.network)
    payloads = [(3, b"\0\1\0"), (3, b"\0\xd7\1"), (3, b"too long"), (5, b"23C")]
    roadside.radio.hear(sent := [traffic.send((node, 0), payload) for node, payload in payloads])
    roadside.expect(sent)
    samples = metrics(sink)
    assert {key[1:]: value for key, value in samples.items() if key[0] == "ncee_node_value"} == {
        (odd, "3", odd): 21.5,
        ("door", "3", ""): 1,
        ("temperature", "5", "°C"): 23,
    }
    assert [key[1:] for key in samples if key[0] == "ncee_node_info"] == [
        (odd, "3", "relay"),
        ("5", "5", "leaf"),
    ]
    assert samples["ncee_skipped_total", "payload"] == 1


def test_a_silent_node_has_no_value_and_a_backlog_does_not_replace_a_newer_one(tmp_path):
    now = 1000.0
    with web_sink(small_folder(tmp_path), lambda: now) as sink:
        sink.publish([record(seq=9, payload=b"23C"), record(seq=8, payload=b"20C", time=990.0)])
        assert metrics(sink)["ncee_node_value", "temperature", "3", "°C"] == 23
        now = 2000.0
        assert not [key for key in metrics(sink) if key[0] == "ncee_node_value"]
