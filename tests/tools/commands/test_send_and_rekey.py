"""`send`, `push` and `rekey` with real daemons, on served radios."""

import json
import shutil
import sqlite3
import time
from contextlib import ExitStack, closing

import pytest
from broker import Mosquitto
from cli import json_lines, ncee, refusal, running
from downlink_field import edit, links, make_folder, set_app
from ncee_tools.main import parse
from paho.mqtt.publish import single
from polling import wait_until

import rsu_decoder
from rsu_decoder.downlink.fleet import Pace
from rsu_decoder.store.commands import COMMANDS_FILE, MAX_WAITING, Command, CommandTable
from rsu_decoder.store.query import Filter, stored_records
from testbed.interpreters.child import find_micropython
from testbed.virtual_xbee.serve import serve_radios

APP = """
def setup(node):
    node.every(500, lambda: node.send(b"old"))
    node.on_message(lambda data: node.send(b"got " + data))
"""


def records(folder):
    return list(stored_records(folder / "records.db", Filter()))


def arrives(folder, node, payload, after=0):
    def found():
        return [r for r in records(folder)[after:] if (r.source, r.payload) == (node, payload)]

    return wait_until(found, 60)


def run_here(*words):
    args = parse(list(map(str, words)))
    return args.run(args)


@pytest.fixture
def field(tmp_path, monkeypatch):
    """Serves the radios, and starts daemons. Trials are cut short for commands run here."""
    monkeypatch.setattr(Pace, "of", lambda nodes: Pace(30, 3, 2, 120, 25))
    with ExitStack() as stack:

        def serve(network, table):
            radios = serve_radios(
                network, blank=False, links=table.links, micropython=find_micropython()
            )
            return stack.enter_context(radios)

        def start(*words):
            process = stack.enter_context(running(*words, "--quiet"))
            assert any("records.db" in line for line in process.stderr)
            return process

        yield serve, start, stack


def test_after_revoke_and_rekey_the_stolen_radio_is_shut_out(tmp_path, field, capsys):
    serve, start, _ = field
    network = make_folder(tmp_path, 4, app=APP, routing_beacon_s=1)
    # Node 3's way through the stolen node 1 is much the better one.
    table = links((0, 1), (1, 3), (0, 2))
    table.links.update({(2, 3): 0.8, (3, 2): 0.8})
    ports = serve(network, table)
    daemon = start("rsu", tmp_path, "--port", ports[0])
    assert "Done" in ncee("send", tmp_path, "--node", 3, "open", "--wait", 60).stdout
    assert len(arrives(tmp_path, 3, b"got open")) >= 1
    assert [
        (one["payload_hex"], one["outcome"])
        for one in json_lines("send", tmp_path, "--log", "--json")
    ] == [(b"open".hex(), "done")]

    assert "ncee rekey" in ncee("revoke", tmp_path, "--node", 1).stdout
    assert run_here("rekey", tmp_path, "--yes") == 0
    assert "On the new keys: nodes 2, 3." in capsys.readouterr().out
    daemon.terminate()
    daemon.wait()
    start("rsu", tmp_path, "--port", ports[0])
    seen = len(records(tmp_path))
    wait_until(lambda: {2, 3} <= {one.source for one in records(tmp_path)[seen + 10 :]}, 60)
    assert not [one for one in records(tmp_path)[seen:] if 1 in (one.path or (one.source,))]
    assert rsu_decoder.send(tmp_path, 3, "again") == "done"
    assert "revoked" in ncee("send", tmp_path, "--node", 1, "x", status=1).stdout


def test_all_three_and_mqtt_go_from_a_collector_through_an_rsu_with_no_second_secret(
    tmp_path, field
):
    serve, start, stack = field
    broker = Mosquitto(tmp_path)
    broker.start()
    stack.callback(broker.stop)
    centre, url = tmp_path / "centre", f"mqtt://127.0.0.1:{broker.port}"
    network = make_folder(centre, 2, app=APP, routing_beacon_s=1, mqtt_url=url)
    north = shutil.copytree(centre, tmp_path / "north", ignore=lambda *_: ["update-secret.json"])
    edit(north, "rsu_name", "north")
    edit(centre, "mqtt_allow_send", True)
    seen = stack.enter_context(broker.subscriber())

    def publish(topic, payload, **options):
        single(topic, payload, port=broker.port, hostname="127.0.0.1", qos=1, **options)

    publish("ncee/collector/send/1", "retained before", retain=True)
    start("collect", centre)
    start("rsu", north, "--port", serve(network, links((0, 1)))[0])
    arrives(centre, 1, b"old")
    publish("ncee/collector/send/1", "retained now", retain=True)
    publish("ncee/north/send/1", "not allowed")
    publish("ncee/collector/down/north", b"F" + bytes(40))
    publish("ncee/collector/send/1", "on")
    (sent,) = wait_until(lambda: [one for one in seen if "/sent/" in one.topic], 60)
    assert json.loads(sent.payload) == {"outcome": "done", "detail": None, "payload_hex": "6f6e"}

    set_app(centre, APP.replace("old", "new"))
    assert "update-secret.json" in refusal("push", north, "--yes")
    assert run_here("push", centre, "--yes") == 0
    assert run_here("rekey", centre, "--yes") == 0
    arrives(centre, 1, b"new", after=len(records(centre)))
    assert json.loads((north / "secrets.json").read_text())["rekeying"]["epoch"] == 1
    assert {one.payload for one in records(centre)} == {b"old", b"got on", b"new"}


def test_with_no_daemon_a_message_expires_and_is_never_sent_later(tmp_path):
    make_folder(tmp_path, 3)
    assert "no daemon" in ncee("send", tmp_path, "--node", 1, "x", "--wait", 0.1, status=1).stdout
    with CommandTable(tmp_path) as table:
        assert table.take(time.time()) == []


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--node", "1", "x" * 81], "the most is 80"),
        (["--node", "1", "--hex", "xy"], "not hexadecimal"),
        (["--node", "0", "x"], "0 is the RSU"),
        (["--node", "1"], "give --node and the text"),
    ],
)
def test_mistakes_are_refused(tmp_path, words, cause):
    make_folder(tmp_path, 3)
    with pytest.raises(rsu_decoder.InputError, match=cause):
        run_here("send", tmp_path, *words)


def test_a_network_without_the_downlink_says_how_to_get_it(tmp_path):
    make_folder(tmp_path, 3, node_downlink=False)
    for words in (["send", tmp_path, "--node", 1, "x"], ["push", tmp_path], ["rekey", tmp_path]):
        with pytest.raises(rsu_decoder.InputError, match="set downlink = true"):
            run_here(*words)


def test_a_message_is_taken_once_whatever_happens_to_the_daemon_or_the_clock(tmp_path):
    message, step = Command(1, "message", b"x", 30), Command(1, "sealed", b"y", 30)
    with CommandTable(tmp_path) as table:
        table.add([message], 900)
        table.add([message], 2000)
        table.add([message, step], 1000)
        assert [(one.id, one.wait_s) for one in table.take(1010)] == [(3, 20), (4, 20)]
        with table.serving():
            assert table.is_served()
            assert [one.id for one in table.take(1011)] == [4]
        states = [one.state for one in table.messages()]
        assert states == ["not delivered", "not delivered", "unknown"]
        table.add([step] * MAX_WAITING, 1000)
        with pytest.raises(rsu_decoder.NceeError, match="waiting already"):
            table.add([message], 1000)


def test_a_damaged_or_newer_table_is_one_line(tmp_path):
    (tmp_path / COMMANDS_FILE).write_bytes(b"junk" * 100)
    with pytest.raises(rsu_decoder.NceeError, match="delete it"):
        CommandTable(tmp_path)
    (tmp_path / COMMANDS_FILE).unlink()
    with closing(sqlite3.connect(tmp_path / COMMANDS_FILE)) as newer:
        newer.execute("PRAGMA user_version = 2")
    with pytest.raises(rsu_decoder.NceeError, match="newer ncee"):
        CommandTable(tmp_path)
