"""Folders and flashed radios of every format must go on working, beside today's."""

import json
from dataclasses import replace
from pathlib import Path

import pytest
from rig import Rig

from node_firmware import wire
from rsu_decoder.network.create import new_network
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.beacons import RootBeacons
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.schemes import SCHEMES

GOLDEN = Path(__file__).parents[1] / "golden"
CASES = [
    json.loads(line) | {"folder": file.parent}
    for file in sorted(GOLDEN.glob("format*/packets.jsonl"))
    for line in file.read_text().splitlines()
]


@pytest.fixture(params=CASES, ids=lambda case: case["network"])
def case(request):
    return request.param


@pytest.fixture
def net(case):
    return Network.open(case["folder"] / case["network"])


def test_every_scheme_and_seal_is_there():
    names = {
        f"{name}-{seal}"
        for name, scheme in SCHEMES.items()
        for seal in (["path"] if scheme.is_own_seal else wire.SEALS)
    }
    assert names <= {case["network"] for case in CASES}


def test_an_old_radios_packet_decodes(net, case):
    record = PacketDecoder(net).decode(bytes.fromhex(case["after_each_hop"][-1])).to_json()
    assert (record["path"], record["payload_hex"]) == (case["path"], case["payload_hex"])
    assert record["seal"] == (None if net.settings.seal == "off" else "ok")


def test_a_new_relay_sends_what_an_old_one_did(net, case):
    packets, path = list(map(bytes.fromhex, case["after_each_hop"])), case["path"]
    for hop in range(1, len(packets)):
        rig = Rig(net, path[hop], parent=path[hop + 1])
        rig.hear(packets[hop - 1])
        assert rig.sent == [(path[hop + 1], packets[hop])]


def test_old_radios_still_get_their_link_key_and_beacons(net, case):
    assert net.secrets.link_key.hex() == case["link_key"]
    assert RootBeacons(net).next(1000).hex() == case["rsu_beacon"]


def test_names_addresses_and_revocations_open():
    net = Network.open(GOLDEN / "format1/ncee-path")
    assert net.spell((2, 1, 0)) == "bridge → 1 → RSU"
    assert net.addresses == {1: bytes.fromhex("0013A200FE000001")}
    assert net.secrets.revocations == {3: 1}


def test_several_rsus_are_remembered():
    net = Network.open(GOLDEN / "format2/chain-path")
    assert [address.hex() for address in net.rsu_addresses] == [
        "0013a200fe000000",
        "0013a200fe0000f0",
    ]


def test_applications_leaves_and_an_rsus_rate_open():
    net = Network.open(GOLDEN / "format3/ncee-source")
    assert (net.app(5), b"open" in net.app(6)) == (None, True)
    assert [net.node_config(node).leaf for node in (5, 6)] == [False, True]
    assert net.rsu_bauds == {net.addresses[0]: 921600}


def test_an_older_folder_keeps_its_seals_and_has_no_downlink(net, case):
    is_older = case["folder"].name != "format3"
    assert (net.shared_config.hmac, net.shared_config.downlink) == (is_older, not is_older)


def test_a_source_seals_as_its_release_did(net, case):
    first = bytes.fromhex(case["after_each_hop"][0])
    rig = Rig(net, case["path"][0], parent=case["path"][1])
    earlier_id = int.from_bytes(first[wire.SEQ_AT : wire.HOPS_AT], "big") - 1
    header = bytearray(first[: wire.SEQ_AT] + earlier_id.to_bytes(5, "big") + b"\0")
    rig.node.relay.send(bytes.fromhex(case["payload_hex"]), header)
    assert rig.sent[0][1] == first


@pytest.mark.parametrize("name", ["format1/list-source", "format2/chain-path"])
def test_a_seed_gives_the_earlier_network_or_another_tag(name):
    old = Network.open(GOLDEN / name)
    assert new_network(old.settings, 1).tag == old.tag
    assert new_network(replace(old.settings, seal_hash="sha256"), 1).tag != old.tag


@pytest.mark.parametrize(("folder", "network"), [("format2", "format1"), ("format3", "format3")])
def test_an_old_radios_report_reads_whole(folder, network):
    sample = json.loads((GOLDEN / folder / "report.json").read_text())
    decoder = PacketDecoder(Network.open(GOLDEN / network / "ncee-source"))
    assert decoder.decode(bytes.fromhex(sample["packet"])) is None
    (report,) = decoder.take_reports()
    assert report.to_json().items() >= sample["report"].items()
