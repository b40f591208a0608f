from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import Rig, network, travel

from node_firmware import report
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.schemes import SCHEMES


def reporting(net, **changes):
    """Node 3, whose parent is fixed, with a supply of 3.3 V."""
    rig = Rig(net, 3, 0, **changes)
    rig.atcmd = {"%V": 3300}.get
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
    rig.wait(600_000)
    rig.node.send(b"two")
    one, *reports, two = (packet for _, packet in rig.sent)
    assert decoder.decode(two).seq - decoder.decode(one).seq == 1  # loss shows as gaps in these
    first, second = reports_of(decoder, reports)
    assert (second.node, second.record.path, second.record.seal) == (3, (3, 0), "ok")
    assert (second.parent, second.supply_mv, second.free_heap) == (0, 3300, None)
    assert second.uptime_s - first.uptime_s == 300
    assert {name: n for name, n in second.counters.items() if n} == {"sent": 2, "foreign": 1}
    assert decoder.take_reports() == []


def test_uptime_outlasts_the_wrap_of_ticks():
    net = network()
    rig = reporting(net, report_ms=86_400_000)
    rig.wait(30 * 86_400_000)
    last = reports_of(PacketDecoder(net), [rig.sent[-1][1]])[0]
    assert 29 * 86400 < last.uptime_s <= 30 * 86400


@given(st.integers(10, 40))
def test_a_short_frame_keeps_the_start_of_a_report(room):
    net = network(scheme="list")
    rig = reporting(net, frame_bytes=95 - net.shared_config.max_payload + room)
    rig.wait(300_000)
    (short,) = reports_of(PacketDecoder(net), [rig.sent[0][1]])
    assert (short.parent, short.supply_mv) == (0, 3300 if room >= 14 else None)
    assert len(short.counters) == max(0, min(room - 16, 2 + 2 * len(report.COUNTERS)) // 2)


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
    rig.wait(300_000)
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
