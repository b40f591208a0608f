import struct
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import Rig, network, travel

from node_firmware import report
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.pipeline.report import FIRMWARE_RELEASE, read_report
from rsu_decoder.schemes import SCHEMES
from testbed.air import virtual_address


def reporting(net, parent=0, **changes):
    """Node 3, whose parent is fixed, with a supply of 3.3 V."""
    rig = Rig(net, 3, parent, **changes)
    rig.atcmd = {"%V": 3300, "SL": virtual_address(3)[4:]}.get
    report.start(rig.node, rig.config, rig, rig, b"\0\0\0\0\7")
    return rig


def reports_of(decoder, packets):
    assert not any(map(decoder.decode, packets))
    return decoder.take_reports()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_report_is_sealed_and_is_no_record(scheme):
    net = network(scheme=scheme, bloom=(160, 5))
    rig, decoder = reporting(net), PacketDecoder(net)
    rig.hear(b"someone else's")
    rig.node.send(b"one")
    rig.wait(511_000)
    rig.node.send(b"two")
    one, *reports, two = (packet for _, packet in rig.sent)
    assert decoder.decode(two).seq - decoder.decode(one).seq == 1  # loss shows as gaps in these
    _, _, first, second = reports_of(decoder, reports)  # the first ones come sooner
    assert (second.node, second.record.path, second.record.seal) == (3, (3, 0), "ok")
    assert (second.parent, second.supply_mv, second.free_heap) == (0, 3300, None)
    assert second.uptime_s - first.uptime_s == 300
    assert {name: n for name, n in second.counters.items() if n} == {"sent": 4, "foreign": 1}
    assert (second.release, second.app_mark, second.last_error) == (FIRMWARE_RELEASE, 0, None)
    assert (second.has_downlink, second.is_leaf, second.address) == (
        True,
        False,
        virtual_address(3),
    )
    assert decoder.take_reports() == []


def test_a_report_names_the_applications_mark_and_its_last_error():
    net = network(scheme="list")
    rig = reporting(net, app_mark=0xBEEF)
    rig.node.app_failed(ZeroDivisionError())
    rig.wait(11_000)
    (one,) = reports_of(PacketDecoder(net), [rig.sent[0][1]])
    assert (one.app_mark, one.counters["app_error"]) == (0xBEEF, 1)
    assert one.to_json()["last_error"] == "ZeroDivisionError"
    for text in (b"\x1b[2J", b"<b>", b"\xff", b"x" * 21):
        payload = one.record.payload.replace(b"ZeroDivisionError", text)
        assert read_report(replace(one.record, payload=payload)).last_error is None


def test_a_listener_cannot_read_the_parent_from_a_report():
    net, payloads = network(scheme="chain"), set()
    for parent in (1, 2):
        rig = reporting(net, parent)
        rig.wait(11_000)
        relay = Rig(net, parent, 0)
        relay.hear(rig.sent[0][1])
        (one,) = reports_of(PacketDecoder(net), [relay.sent[0][1]])
        assert one.parent == parent
        payloads.add(one.record.payload)
    assert len(payloads) == 1


def test_a_report_of_older_firmware_is_read_and_its_release_is_unknown():
    net = network(scheme="list")
    body = struct.pack(">IBBHHI10H", 600, 5, 64, 9000, 3300, 77, *range(10))
    packet = travel(net, (3, 0), net.secrets.report_mark(3) + body)
    (one,) = reports_of(PacketDecoder(net), [packet])
    assert (one.uptime_s, one.parent, one.parent_failures, one.supply_mv) == (600, 5, 0.25, 3300)
    assert (one.counters["sent"], one.counters["app_error"]) == (77, 9)
    assert (one.release, one.app_mark, one.address) == (None, None, None)
    assert "release" not in one.to_json()


def test_uptime_outlasts_the_wrap_of_ticks():
    net = network()
    rig = reporting(net, report_ms=86_400_000)
    rig.wait(30 * 86_400_000)
    last = reports_of(PacketDecoder(net), [rig.sent[-1][1]])[0]
    assert 29 * 86400 < last.uptime_s <= 30 * 86400


@given(st.integers(10, 50))
def test_a_short_frame_keeps_the_start_of_a_report(room):
    net = network(scheme="list")
    rig = reporting(net, frame_bytes=95 - net.shared_config.max_payload + room)
    rig.wait(300_000)
    (short,) = reports_of(PacketDecoder(net), [rig.sent[0][1]])
    assert (short.parent, short.supply_mv) == (0, 3300 if room >= 14 else None)
    assert len(short.counters) == max(0, min(room - 24, 2 + 2 * len(report.COUNTERS)) // 2)


@given(st.integers(14, 40), st.integers(0, 7))
def test_a_report_with_a_bad_seal_is_a_record_and_no_report(at, bit):
    net = network()
    rig = reporting(net)
    rig.wait(300_000)
    packet = bytearray(rig.sent[0][1])
    packet[at] ^= 1 << bit
    decoder = PacketDecoder(net)
    assert decoder.decode(bytes(packet)).seal == "bad"
    assert decoder.take_reports() == []


def test_each_wrong_guess_at_a_tag_is_a_record_even_with_the_id_and_mark_of_a_report():
    net = network()
    rig, decoder = reporting(net), PacketDecoder(net)
    rig.wait(11_000)
    ((_, genuine),) = rig.sent
    assert reports_of(decoder, [genuine])
    guesses = [
        genuine[:7] + n.to_bytes(2, "big") + genuine[9:10] + n.to_bytes(4, "big") + genuine[14:]
        for n in range(1000)
    ]
    assert [decoder.decode(guess).seal for guess in guesses] == ["bad"] * 1000
    assert decoder.take_reports() == []


def test_another_nodes_mark_makes_no_report():
    net = network()
    assert PacketDecoder(net).decode(travel(net, (4, 0), net.secrets.report_mark(3))).fresh


def test_a_node_reports_only_if_asked_and_if_there_is_room():
    net = network()
    quiet = replace(net.settings, node=replace(net.settings.node, report_s=0))
    assert net.node_config(1).report_ms == 300_000
    assert replace(net, settings=quiet).node_config(1).report_ms == 0
    assert net.node_config(1, bench=True).report_ms == 0
    assert network(symbols=200).node_config(1).report_ms == 0
