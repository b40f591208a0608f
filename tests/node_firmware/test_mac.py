"""One hop, on each kind of radio that Digi's guides allow."""

from itertools import pairwise

import pytest
from rig import Rig, network, travel

from node_firmware import mac, wire
from node_firmware.beacon import PAUSED
from rsu_decoder.pipeline.beacons import beacon_format
from rsu_decoder.pipeline.decoder import PacketDecoder

NET = network()
ASK, ACK = wire.escape(NET.tag, wire.ASK_FOR_ACKS), wire.escape(NET.tag, wire.ACK)
TELLS = {"raises": mac.RAISES, "counters": mac.COUNTS, "silent": mac.SILENT}


class Hop(Rig):
    """Node 5 beside neighbours that acknowledge whatever reaches them, unless they are `old`."""

    def __init__(self, tells="raises", parent=0, old=False, **changes):
        self.old, self.beacons_of = old, beacon_format(NET)
        super().__init__(NET, 5, tells=tells, report_ms=0, **changes)
        if parent is not None:
            self.beacon(parent)
            self.wait(1000)

    def beacon(self, node, cost=None, round_=1):
        if cost is None:
            cost = node and 128 + (self.beacons_of.count + 1 + self.old & 7)
        self.hear(self.beacons_of.build(node, round_, cost, min(node, 1)), node, broadcast=True)

    def transmit(self, dest, payload, **options):
        before = len(self.sent), len(self.escapes)
        super().transmit(dest, payload, **options)
        is_asked = bytes(payload) == ASK and len(self.escapes) > before[1]
        if self.tells == "silent" and not self.old and (is_asked or len(self.sent) > before[0]):
            ack = ACK + bytes(payload)[3:10]
            self.inbox.append({"payload": ack, "broadcast": False, "sender_eui64": dest})

    def wait(self, ms):
        for _ in range(0, ms + 1, 5):
            super().wait(min(ms, 5))
            while self.node.poll():
                pass

    def payloads(self):
        return [PacketDecoder(NET).decode(packet).payload for _, packet in self.sent]


@pytest.mark.parametrize("tells", TELLS)
def test_a_node_finds_out_what_its_radio_tells(tells):
    assert Hop(tells).node.mac.tells == TELLS[tells]


def test_a_radio_without_the_counters_tells_nothing():
    class Lacking(Hop):
        def atcmd(self, command, value=None):
            raise KeyError(command)

    assert Lacking("counters", None).node.mac.tells == mac.SILENT


def test_a_radio_is_tried_only_once_it_has_started():
    class Slow(Hop):
        asked = 0

        def atcmd(self, command, value=None):
            self.asked += command == "AI"
            return 255 * (self.asked < 20) if command == "AI" else super().atcmd(command, value)

        def transmit(self, dest, payload, **options):
            if self.asked < 20:
                raise OSError(7107)
            super().transmit(dest, payload, **options)

    assert Slow("silent", None).node.mac.tells == mac.SILENT


def test_one_error_while_the_radio_starts_is_not_taken_for_its_habit():
    class Starting(Hop):
        errors = 1

        def transmit(self, dest, payload, **options):
            if len(payload) < 256 and self.errors:
                self.errors -= 1
                raise OSError(7107)
            super().transmit(dest, payload, **options)

    assert Starting("silent", None).node.mac.tells == mac.SILENT


@pytest.mark.parametrize("tells", TELLS)
def test_a_packet_goes_at_once_and_only_once_over_a_good_link(tells):
    rig = Hop(tells)
    for count in range(3):
        rig.node.send(str(count))
    assert rig.payloads() == [b"0", b"1", b"2"]
    rig.wait(2000)
    assert rig.node.counters() == {"sent": 3}


@pytest.mark.parametrize("tells", TELLS)
def test_a_packet_that_did_not_arrive_is_sent_again(tells):
    rig = Hop(tells)
    rig.unreachable = {0}
    rig.node.send(b"again")
    rig.wait(400)
    rig.unreachable = set()
    rig.wait(2000)
    assert rig.payloads() == [b"again"]
    assert rig.node.counters()["send_failed"] > 0
    assert rig.node.counters()["sent"] == 1


@pytest.mark.parametrize("tells", TELLS)
def test_a_packet_that_never_arrives_is_given_up_within_the_duplicate_window(tells):
    rig = Hop(tells, next_hop=0)
    rig.unreachable = {0}
    rig.node.send(b"lost")
    rig.wait(13_000)
    assert rig.node.counters()["no_route"] == 1


@pytest.mark.parametrize("tells", TELLS)
def test_a_one_way_link_gives_no_route(tells):
    rig = Hop(tells, None)
    rig.unreachable = {0}
    rig.beacon(0)
    rig.wait(3000)
    assert rig.parent is None


def test_counters_are_reset_before_they_stop():
    rig = Hop("counters")
    rig.failures["EA"] = 0xFFFF
    for _ in range(2):
        rig.unreachable = {0}
        rig.node.send(b"again")
        rig.wait(200)
        rig.unreachable = set()
        rig.wait(1000)
    assert rig.payloads() == [b"again"] * 2


def test_older_firmware_is_taken_on_trust_and_asked_for_nothing():
    rig = Hop("silent", 1, old=True)
    rig.node.send(b"once")
    rig.wait(2000)
    assert (rig.payloads(), rig.escapes) == ([b"once"], [])


def test_our_own_beacons_bear_the_mark_that_older_firmware_lacks():
    rig = Hop()
    for round_ in range(2, 40):
        rig.beacon(0, round_=round_)
        rig.wait(5000)
    fields = [rig.beacons_of.parse(beacon) for beacon in rig.beacons[1:]]
    assert len(fields) > 10
    assert {(cost ^ count) & 7 for _, _, cost, _, count in fields} == {0}


def test_a_relay_acknowledges_those_that_asked_and_only_after_it_has_sent_the_packet_on():
    rig, asked, other = Hop(), travel(NET, (6, 5)), travel(NET, (7, 5))
    rig.hear(ASK, 6)
    rig.wait(50)
    assert rig.escapes == [(6, ACK + b"\0")]
    rig.hear(asked, 6)
    rig.hear(other, 7)
    assert (len(rig.sent), len(rig.escapes)) == (2, 1)
    rig.hear(asked, 6)  # as if our first had been lost
    rig.wait(50)
    assert (len(rig.sent), rig.escapes[1:]) == (2, [(6, ACK + asked[3:10])] * 2)


@pytest.mark.parametrize("tells", TELLS)
def test_eagain_is_a_wait_and_no_failure(tells):
    class Queueing(Hop):
        free_ms = 0

        def transmit(self, dest, payload, **options):
            if self.ms < self.free_ms:
                raise OSError(7011)
            super().transmit(dest, payload, **options)
            self.free_ms = self.ms + 3

    rig, source = Queueing(tells), Rig(NET, 6, parent=5)
    for _ in range(200):
        source.node.send(b"")
        rig.hear(source.sent[-1][1], 6)
        rig.wait(0)
    assert (len(rig.sent), rig.node.counters()) == (200, {"sent": 200})


def test_senders_that_failed_together_try_again_at_different_times():
    times = set()
    for seed in range(8):
        rig = Hop(seed=seed)
        rig.unreachable = {0}
        rig.node.send(b"")
        rig.unreachable, start = set(), rig.ms
        while not rig.sent:
            rig.wait(1)
        times.add((rig.ms - start) // 10)
    assert len(times) >= 4


@pytest.mark.parametrize("outage_s", [30, 600])
def test_readings_are_kept_while_the_daemon_is_away(outage_s):
    rig = Hop()
    rig.beacon(0, PAUSED, 2)
    for count in range(3):
        assert rig.node.send(str(count))
    Rig.wait(rig, 1000 * outage_s)
    assert not rig.sent
    assert rig.beacons_of.parse(rig.beacons[-1])[2] >= PAUSED
    rig.beacon(0, round_=4000)
    Rig.wait(rig, 900)
    assert not rig.sent  # while the beacons that bring the news go by
    Rig.wait(rig, 8000)
    assert rig.payloads() == [b"0", b"1", b"2"]


def test_a_node_with_no_parent_also_hears_that_the_daemon_is_away():
    rig = Hop(parent=None)
    rig.unreachable = {1}
    rig.beacon(1, PAUSED + 128)
    rig.node.send(b"kept")
    Rig.wait(rig, 30_000)
    rig.beacon(0, round_=4000)
    Rig.wait(rig, 8000)
    assert rig.payloads() == [b"kept"]


def test_a_child_that_missed_the_pause_is_told_when_it_sends():
    rig = Hop()
    rig.beacon(0, PAUSED, 2)
    rig.wait(1000)
    rig.hear(travel(NET, (6, 5)), 6)
    rig.wait(50)
    child, beacon = rig.probes[-1]
    assert (child, rig.beacons_of.parse(beacon)[2] >= PAUSED) == (6, True)


@pytest.mark.parametrize("net", [NET, network(seal="path"), network(scheme="chain")])
def test_a_forgery_with_the_next_id_does_not_shut_out_the_real_packet(net):
    source, relay = Rig(net, 2, parent=1), Rig(net, 1, parent=0)
    for _ in range(301):
        source.node.send(b"21C")
    packets = [packet for _, packet in source.sent]
    for overheard, real in pairwise(packets):
        relay.hear(real[: wire.HOPS_AT] + overheard[wire.HOPS_AT :])
        relay.hear(real)
    assert len(relay.sent) == 600


@pytest.mark.parametrize("tells", TELLS)
def test_a_burst_of_packets_does_not_end_the_trial_of_a_better_link(tells):
    rig = Hop(tells, 1)
    rig.beacon(0, round_=2)
    for _ in range(20):
        rig.node.send(b"")
    rig.wait(2000)
    assert rig.parent == 0
