import hashlib
import hmac

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rig import Rig, network, travel

from node_firmware import wire
from node_firmware.link import Link
from node_firmware.seal import Key
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.schemes import SCHEMES
from testbed.air import virtual_address

NET = network()


def with_hops(packet, hops):
    return packet[: wire.HOPS_AT] + bytes([hops]) + packet[wire.HEADER_BYTES :]


@pytest.mark.parametrize(
    ("cause", "packet"),
    [
        ("foreign", b""),
        ("foreign", b"hello"),
        ("foreign", travel(network(symbols=33), (2, 1))),
        ("foreign", travel(network(scheme="list"), (2, 1))),
        ("malformed", travel(NET, (2, 1))[:9]),
        ("malformed", travel(NET, (2, 1), b"")[:-1]),
        ("malformed", with_hops(travel(NET, (2, 1)), 0)),
        ("malformed", travel(NET, (2, 1), bytes(NET.shared_config.max_payload)) + b"!"),
        ("hop_limit", travel(NET, (6, 5, 4, 3, 2, 1))),
        ("hop_limit", with_hops(travel(NET, (2, 1)), 255)),
    ],
)
def test_what_cannot_be_relayed_is_dropped_and_counted(cause, packet):
    rig = Rig(NET, 1, parent=0)
    rig.hear(packet)
    assert (rig.sent, rig.node.counters()) == ([], {"sent": 0, cause: 1})


def test_a_repeat_is_relayed_once():
    rig, packet = Rig(NET, 1, parent=0), travel(NET, (2, 1))
    rig.hear(packet)
    rig.hear(packet)
    assert rig.node.counters() == {"sent": 1, "repeated": 1}


def test_a_hub_knows_a_repeat_however_many_sources_came_between():
    net = network(nodes=255, scheme="list", id_bits=8)
    rig, packets = Rig(net, 1, parent=0), [travel(net, (node, 1)) for node in range(2, 255)]
    for packet in packets * 2:
        rig.hear(packet)
    assert rig.node.counters() == {"sent": 253, "repeated": 253}


def test_a_packet_whose_id_ends_like_the_last_one_is_no_repeat():
    source, rig = Rig(NET, 2, parent=1), Rig(NET, 1, parent=0)
    for _ in range(2049):
        source.node.send(b"")
    for _, packet in source.sent[::256]:
        rig.hear(packet)
    assert len(rig.sent) == 9


@pytest.mark.parametrize("path", [(1, 2, 1), (3, 1, 2, 1)])
def test_a_packet_that_comes_back_goes_on_once_and_puts_the_route_in_doubt(path):
    rig, doubts = Rig(NET, 1, parent=0), []
    rig.node.router.doubt = lambda: doubts.append(1)
    if path[0] != 1:
        rig.hear(travel(NET, path[:2]))
    rig.hear(travel(NET, path))
    rig.hear(travel(NET, path))
    assert rig.sent[-1] == (0, travel(NET, (*path, 0)))
    assert (doubts, rig.node.counters()["returned"], rig.node.counters()["repeated"]) == ([1], 1, 1)


@given(st.sampled_from(list(SCHEMES)), st.sampled_from(wire.SEALS), st.integers(0, 6), st.data())
def test_any_bytes_are_relayed_or_counted(scheme, seal, hops, data):
    rig = Rig(network(scheme=scheme, seal=seal), 1, parent=0)
    rest = data.draw(st.binary(max_size=92))
    rig.hear(with_hops(rig.node.relay.prefix + rest, hops)[: 3 + len(rest)])
    counters = rig.node.counters()
    assert sum(counters.values()) - counters.get("returned", 0) == 1


def test_the_largest_payload_fills_the_last_frame_and_a_larger_one_is_refused():
    most = Rig(NET, 5, parent=4).node.max_payload
    assert len(travel(NET, (5, 4, 3, 2, 1, 0), bytes(most))) == NET.settings.radio.frame_bytes
    with pytest.raises(ValueError, match=f"the most is {most}"):
        travel(NET, (1, 0), bytes(most + 1))


@pytest.mark.parametrize("seal", wire.SEALS)
@pytest.mark.parametrize("scheme", list(SCHEMES))
def test_a_failed_edge_leaves_no_trace(scheme, seal):
    net = network(scheme=scheme, seal=seal)
    rig = Rig(net, 3, parent=2)
    rig.unreachable = {2}
    router = rig.node.router
    router.failed = lambda link: setattr(router, "parent", Link(1, virtual_address(1)))
    rig.hear(travel(net, (5, 4, 3)))
    rig.wait(200)
    assert rig.sent == [(1, travel(net, (5, 4, 3, 1)))]


def test_packets_wait_in_order_for_a_route_within_a_bound():
    rig = Rig(NET, 1, parent=0)
    rig.unreachable = {0}
    assert [rig.node.send(str(count)) for count in range(10)] == [True] * 8 + [False] * 2
    rig.unreachable = set()
    rig.wait(1000)
    decoder = PacketDecoder(NET)
    assert [int(decoder.decode(packet).payload) for _, packet in rig.sent] == list(range(8))
    assert rig.node.counters()["queue_full"] == 2


def test_a_packet_waits_less_long_than_the_duplicate_window():
    rig = Rig(NET, 1, parent=0)
    rig.unreachable = {0}
    rig.node.send(b"late")
    rig.wait(500 * NET.settings.rsu.duplicate_window_s)
    assert rig.node.counters()["no_route"] == 1
    assert not rig.node.relay.waiting


def test_a_radio_that_fails_every_call_is_survived():
    class Broken(Rig):
        def transmit(self, *args, **options):
            raise OSError(7107)

        receive = atcmd = transmit

    rig = Broken(NET, 1)
    rig.wait(1000)
    assert rig.node.counters()["radio_error"] == 1  # a beacon


def test_a_radio_that_takes_only_bytes_is_given_bytes():
    class Fussy(Rig):
        def transmit(self, dest, payload, *, tx_options=0):
            if not isinstance(payload, bytes):
                raise TypeError
            self.options = tx_options
            super().transmit(dest, payload)

    rig = Fussy(NET, 1, parent=0, tx_options=0x40)
    rig.node.send(b"hi")
    assert (rig.sent, rig.options) == ([(0, travel(NET, (1, 0)))], 0x40)


def test_ids_count_on_across_bytes_and_start_elsewhere_after_a_reboot():
    def ids(seed):
        rig, decoder = Rig(NET, 1, parent=0, seed=seed), PacketDecoder(NET)
        for _ in range(600):
            rig.node.send(b"")
        return [decoder.decode(packet).seq for _, packet in rig.sent]

    first = ids(1)
    assert first == list(range(first[0], first[0] + 600))
    assert not set(first) & set(ids(2))


def test_timers_run_across_the_wrap_and_a_faulty_one_stops_nothing(capsys):
    rig, calls = Rig(NET, 1, parent=0), []
    rig.node.every(700, lambda: 1 / 0)
    rig.node.every(1000, lambda: calls.append(rig.ms))
    start = rig.ms
    rig.wait(6000)
    assert start < calls[0] <= start + 1000
    assert calls == list(range(calls[0], start + 6001, 1000))
    assert rig.node.counters()["app_error"] in (8, 9)
    assert "ZeroDivisionError" in capsys.readouterr().out


def test_nodes_that_boot_together_spread_their_sends():
    firsts = []
    for node in range(1, 9):
        rig = Rig(NET, node, parent=0)
        rig.node.every(10_000, lambda rig=rig: firsts.append(rig.ms))
        rig.wait(10_000)
    assert len(set(firsts)) == len(firsts) == 8


@given(st.binary(min_size=16, max_size=16), st.binary())
def test_a_tag_is_the_standard_librarys_hash_or_hmac(secret, message):
    assert Key(secret, True).tag(message) == hmac.digest(secret, message, "sha256")[:4]
    assert Key(secret, False).tag(message) == hashlib.sha256(secret + message).digest()[:4]


@pytest.mark.parametrize("ids", [[0x0100], [0x0800], [0x0207, 0x0107]])
def test_a_new_packet_is_not_taken_for_a_repeat(ids):
    """The first from a source, and one that comes 256 ids later over another number of hops."""
    rig = Rig(network(scheme="list"), 1, parent=0)
    for hops, seq in enumerate(ids, 1):
        header = rig.node.relay.prefix + bytes((5,)) + seq.to_bytes(5, "big") + bytes((hops,))
        rig.hear(header + bytes(12), 2)
    assert len(rig.sent) == len(ids)
