"""What a push, a rekey and a message left behind must go on being understood.

The frames in the sample were made with hashlib alone, from the description in docs/downlink.md.
"""

import json
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from downlink_field import links, open_field

from node_firmware import downlink
from rsu_decoder.network.network import Network
from rsu_decoder.network.secrets import Tuning
from rsu_decoder.store.commands import CommandTable
from testbed.air import virtual_address

GOLDEN = Path(__file__).parents[2] / "golden" / "format3" / "downlink"
SAMPLE = json.loads((GOLDEN / "frames.json").read_text())


@pytest.fixture
def network(tmp_path):
    return Network.open(shutil.copytree(GOLDEN / "net", tmp_path / "net"))


def test_the_folder_gives_the_same_keys_and_remembers_who_is_where(network):
    secrets = network.secrets
    keys = secrets.link_key, secrets.beacon_key, secrets.message_key(2), secrets.update_key(2)
    assert [key.hex() for key in keys] == list(SAMPLE["keys"].values())
    assert (network.tuning, secrets.rekeying.behind) == (Tuning(1, 20), {4: Tuning(0, 20)})
    assert [network.is_revoked(node) for node in (2, 3)] == [False, True]
    with CommandTable(network.folder) as table:
        logged = [(one.node, one.data, one.state) for one in table.messages()]
    assert logged == [(2, b"open", "done"), (4, b"\1", "not delivered")]


def test_a_relay_and_a_node_send_the_very_same_frames(network, monkeypatch):
    state, sent, ran = bytes.fromhex(SAMPLE["state"]), [], []
    monkeypatch.setitem(sys.modules, "machine", SimpleNamespace())
    monkeypatch.setitem(sys.modules, "uos", SimpleNamespace(urandom=lambda _: state))
    frames = [(one["from"], one["to"], bytes.fromhex(one["hex"])) for one in SAMPLE["frames"]]
    for sender, number, packet in frames[:-1]:
        node = SimpleNamespace(leaf=False, timers=[[0]], every=lambda *_: None, handler=ran.append)
        node.transmit = lambda *frame: sent.append(frame)
        downlink.start(node, network.node_config(number), None, (0, 0, b""))
        assert node.on_other(packet, virtual_address(sender))
    assert sent == [(virtual_address(receiver), packet) for _, receiver, packet in frames[1:]]
    assert ran == [SAMPLE["message"].encode()]


def test_a_node_boots_from_the_generations_and_needs_no_push(network):
    with open_field(network, links((0, 2)), settle_s=0) as field:
        station = field.world.nodes[2]
        for file in (GOLDEN / "flash").iterdir():
            station.files.files["lib/" + file.name.removesuffix(".txt")] = file.read_bytes()
        station.reset()
        assert field.delivering() == {2}
        summary = field.push(2)
        assert (summary.unchanged, summary.free_flash) == ([2], {2: 350208 - 7 * 2048})
