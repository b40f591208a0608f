"""Folders and flashed radios of every format must go on working, beside today's."""

import json
from pathlib import Path

import pytest
from rig import Rig

from node_firmware import wire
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


def test_an_old_radios_report_reads_whole():
    sample = json.loads((GOLDEN / "format2/report.json").read_text())
    decoder = PacketDecoder(Network.open(GOLDEN / "format1/ncee-source"))
    assert decoder.decode(bytes.fromhex(sample["packet"])) is None
    (report,) = decoder.take_reports()
    assert report.to_json().items() >= sample["report"].items()
