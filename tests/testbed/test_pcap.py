"""Wireshark's own tshark reads the file, with our dissector."""

import json
import re
import subprocess

from networks import make_settings

from node_firmware import wire
from node_firmware.beacon import Beacons
from rsu_decoder.network.node_config import NodeConfig
from testbed.air import BROADCAST, virtual_address
from testbed.pcap import DISSECTOR, AirCapture
from tools import need


def dissected(path, size=0):
    command = [need("tshark"), "-r", path, "-X", f"lua_script:{DISSECTOR}", "-T", "ek"]
    done = subprocess.run([*command, "-o", f"ncee.size:{size}"], capture_output=True, check=True)
    frames = [json.loads(line)["layers"] for line in done.stdout.splitlines()[1::2]]
    assert not re.search(b"_ws_(lua_error|expert|malformed)", done.stdout)
    return [
        {
            key.split("_", 2)[2]: value
            for part in filter(None, frame.values())
            for key, value in part.items()
            if key.count("_") > 1
        }
        for frame in frames
    ]


def written(path, packets):
    with open(path, "wb") as file:
        capture = AirCapture(file, 0x1234)
        for number, packet in enumerate(packets):
            to = BROADCAST if number else virtual_address(2)
            capture.frame(1_500_000 + number, virtual_address(3), to, 300, packet)
        capture.ack(2_000_000, 300)
    return path


def test_the_macs_header_and_each_kind_of_control_frame_are_named(tmp_path):
    escapes = [wire.escape(0xABCD, subtype) for subtype in (wire.ASK_FOR_ACKS, wire.ASK_FOR_PARENT)]
    ack = wire.escape(0xABCD, wire.ACK) + bytes([7, 0, 0, 0, 1, 0, 2])
    beacon = Beacons(0xABCD, 1, bytes(16)).build(3, 70_000, 300, 2)
    route = bytes([10, 128 + 14, 1, 1, 1, 1, 2, 2, 2, 2])
    answer = wire.escape(0xABCD, wire.DOWNLINK) + route + bytes(8) + b"ok"
    cut_short = [
        packet[:end] for packet in (ack, beacon, answer, b" " * 12) for end in range(4, len(packet))
    ]
    frames = dissected(written(tmp_path / "air.pcap", [ack, beacon, *escapes, answer, *cut_short]))

    def fields(at, names):
        return [frames[at][name] for name in names.split()]

    assert fields(0, "dst_pan src64 dst64") == [
        "0x1234",
        *(virtual_address(n).hex(":") for n in (3, 2)),
    ]
    assert fields(0, "time_epoch network subtype source seq hops") == [
        "1.500000000", "0xabcd", "1", "7", "256", "2"
    ]  # fmt: skip
    assert fields(1, "dst16 sender round cost hops tag") == [
        "0xffff", "3", "70000", "300", "2", beacon[-4:].hex(":")
    ]  # fmt: skip
    assert [frame["subtype"] for frame in frames[2:4]] == ["0", "2"]
    assert fields(4, "answer route body") == [True, ["01:01:01:01", "02:02:02:02"], "6f:6b"]
    assert fields(-1, "frame_type seq_no") == ["0x0002", frames[0]["seq_no"]]


def test_each_schemes_field_is_told_from_the_payload_at_every_hop(tmp_path):
    packets, expected = [], []
    for scheme in ("ncee", "bloom", "list", "chain"):
        settings = make_settings(12, 9, scheme, symbols=7, id_bits=7, bloom=(7,), seal="path")
        config = NodeConfig.shared(settings)
        for hops, size in enumerate(config.field_sizes, 1):
            header = wire.prefix(config.kind, config.seal, 1) + bytes([5, 1, 0, 0, 0, 0, hops])
            packets.append(header + bytes(4 * config.seal) + b"21C" + b"\xff" * size)
            expected.append(("5", str(2**32), "32:31:43", ":".join(["ff"] * size)))
    frames = dissected(written(tmp_path / "air.pcap", packets), size=7)[:-1]
    assert [(f["source"], f["seq"], f["payload"], f.get("field", "")) for f in frames] == expected
