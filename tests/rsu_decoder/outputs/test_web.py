import json
import socket
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from polling import wait_until
from prometheus_client.parser import text_string_to_metric_families
from roadside import record, roadside_fixture, small_network  # noqa: F401

from rsu_decoder.common.errors import InputError
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import web_address
from rsu_decoder.outputs.web import server
from rsu_decoder.outputs.web.network_view import NetworkView
from testbed.traffic import Traffic


def get(sink, target, method="GET", **headers):
    with closing(HTTPConnection(urlsplit(sink.web_url).netloc, timeout=30)) as connection:
        connection.request(method, target, headers=headers)
        reply = connection.getresponse()
        return reply.status, reply.read().decode(), reply.headers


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
    families = text_string_to_metric_families(get(sink, "/metrics")[1])
    samples = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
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
        for target in ("/../secrets.json", "/network.toml", "/site.py", "/page/"):
            assert get(sink, target)[0] == 404
        taken = web_address(urlsplit(sink.web_url).port)
        with pytest.raises(InputError, match="choose another with --web"):
            Sink(roadside.network, Outputs(web=taken)).__enter__()


def test_connections_are_bounded_and_come_free_again(roadside, monkeypatch):
    monkeypatch.setattr(server, "_MAX_CONNECTIONS", 3)
    with Sink(roadside.network, Outputs(web=web_address(0))) as sink:
        address = ("127.0.0.1", urlsplit(sink.web_url).port)
        with ExitStack() as stack:
            idle = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(4)]
            assert idle[3].recv(1) == b""
            assert sink.health.counts["web"] == 1

        def answers():
            try:
                return get(sink, "/health")[0] == 200
            except OSError:
                return False

        wait_until(answers)


def test_alerts_come_and_go_and_forgeries_draw_nothing():
    view = NetworkView(small_network(), 1000)
    view.add([record(), record((4, 0), seal="bad"), record((4, 0), seal="bad")])
    view.add([record((5, 0), status="guess", time=1050.0)])
    state = view.snapshot(1061)
    assert [alert["text"] for alert in state["alerts"]] == [
        "2 packets from 4 with a bad seal",
        "Node 2 is silent",
        "Node 3 is silent",
    ]
    assert [link["from"] for link in state["links"]] == [3, 2]
    assert view.snapshot(1120)["links"][0]["weight"] == 0.5
    view.add([record((3, 2, 5, 0), seq=2, time=5000.0)])
    assert view.snapshot(5001)["alerts"] == []


def test_many_silent_nodes_are_one_alert_and_leave_the_map():
    view = NetworkView(small_network(), 1000)
    view.add([record((node, 0)) for node in range(1, 7)] + [record((7, 0), time=1060.0)])
    state = view.snapshot(1070)
    assert [alert["text"] for alert in state["alerts"]] == ["Nodes 1, 2, 3, 4, 5, 6 are silent"]
    assert [node["id"] for node in state["nodes"] if not node["gone"]] == [7]
