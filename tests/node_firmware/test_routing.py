import random
from functools import partial

import pytest
import rig as rigs
from rig import network

from node_firmware.beacon import NO_ROUTE, ROUND_MASK, Beacons
from testbed.air import virtual_address

NET = network(nodes=30, scheme="list", id_bits=5)
ROUND_MS = 5000
Rig = partial(rigs.Rig, report_ms=0)


class Neighbour:
    def __init__(self, node, cost, hops=1, key=NET.secrets.beacon_key):
        self.node, self.cost, self.hops = node, cost, hops
        self.beacons = Beacons(NET.tag, NET.shared_config.seal, key)

    def beacon(self, round_):
        return self.beacons.build(self.node, round_ & ROUND_MASK, self.cost, self.hops)

    def tell(self, rig, round_):
        rig.hear(self.beacon(round_), self.node, broadcast=True)


class Flaky:
    """As Rig.unreachable: two sends in five fail."""

    def __init__(self, rng):
        self.rng = rng

    def __contains__(self, node):
        return self.rng.random() < 0.4


def rounds(rig, numbers, *neighbours):
    for number in numbers:
        for neighbour in neighbours:
            neighbour.tell(rig, number)
        rig.wait(ROUND_MS)


def parsed(beacon):
    return Neighbour(0, 0).beacons.parse(beacon)


def advertised(rig):
    return parsed(rig.beacons[-1])


def test_a_node_learns_its_parents_address_and_passes_the_round_on():
    rig = Rig(NET, 5)
    rig.node.send(b"early")
    rounds(rig, [7], Neighbour(1, 20), Neighbour(2, 60, 2))
    assert [parent for parent, _ in rig.sent] == [1]
    node, round_, cost, hops, _ = advertised(rig)
    assert (node, round_, hops) == (5, 7, 2)
    assert cost > 20


def test_a_slightly_better_neighbour_does_not_take_over():
    rig, old, new = Rig(NET, 5), Neighbour(1, 170), Neighbour(2, 150)
    rounds(rig, [1], old)
    rounds(rig, range(2, 20), old, new)
    assert rig.parent == 1
    new.cost = 110
    rounds(rig, [20], old, new)
    assert rig.parent == 2


def test_a_link_that_loses_beacons_gives_way():
    rig, weak, steady = Rig(NET, 5), Neighbour(2, 130), Neighbour(1, 140)
    for number in range(1, 60):
        if number % 3:
            weak.beacon(number)
        else:
            weak.tell(rig, number)
        rounds(rig, [number], steady)
    assert rig.parent == 1


def test_a_one_way_link_costs_no_packet():
    rig, deaf, other = Rig(NET, 5), Neighbour(0, 0, 0), Neighbour(1, 420, 3)
    rig.unreachable = {0}
    for number in range(1, 30):
        rounds(rig, [number], deaf, other)
        rig.node.send(b"")
    rounds(rig, [30], deaf, other)
    assert [parent for parent, _ in rig.sent] == [1] * 29


def test_a_weak_link_that_is_the_only_one_goes_on_being_used():
    rig, rsu, rng = Rig(NET, 5), Neighbour(0, 0, 0), random.Random(1)
    rig.unreachable = Flaky(rng)
    for tenth in range(3000):
        if tenth % 50 == 0 and (not tenth or rng.random() < 0.6):
            rsu.tell(rig, tenth + 1)
        if tenth % 2:
            rig.node.send(b"")
        rig.wait(100)
    assert len(rig.sent) >= 0.99 * 1500


def test_a_descendant_never_becomes_the_parent():
    rig = Rig(NET, 5)
    rounds(rig, [1], Neighbour(1, 20))
    child = Neighbour(9, advertised(rig)[2] + 128, 3)
    child.tell(rig, 1)
    rig.unreachable = {1}
    rig.node.send(b"")
    rig.wait(11000)
    assert (rig.parent, rig.sent, advertised(rig)[2]) == (None, [], NO_ROUTE)
    child.tell(rig, 2)  # a newer round cannot have come through us
    assert rig.parent == 9


def test_a_silent_parent_is_asked_and_then_given_up():
    rig = Rig(NET, 5)
    rounds(rig, [7], Neighbour(1, 20))
    rig.wait(12 * ROUND_MS)
    assert (rig.parent, parsed(rig.probes[-1][1])[1:3]) == (1, (7, NO_ROUTE))
    rig.wait(21 * ROUND_MS)
    assert rig.parent is None


def test_an_rsu_whose_rounds_went_back_is_followed_at_once_and_ours_go_on():
    rig, rsu, seen = Rig(NET, 5), Neighbour(0, 0, 0), []
    for number in (5000, *range(1, 12)):
        rounds(rig, [number], rsu)
        assert rig.parent == 0
        seen.append(advertised(rig)[1])
    assert seen == sorted(seen)
    assert seen[-1] > seen[0] == 5000


def test_no_route_is_advertised_over_a_link_that_was_not_proved():
    rig = Rig(NET, 5)
    rig.unreachable = {0}
    rounds(rig, range(1, 9), Neighbour(0, 0, 0))
    assert {parsed(beacon)[2] for beacon in rig.beacons} == {NO_ROUTE}


def test_deaf_neighbours_do_not_crowd_out_the_one_that_hears():
    rig, deaf = Rig(NET, 5), [Neighbour(node, 130) for node in range(6, 28)]
    rig.unreachable = {neighbour.node for neighbour in deaf}
    for number in range(1, 40):
        rounds(rig, [number], *deaf, Neighbour(1, 400, 3))
        rig.node.send(b"")
    assert [parent for parent, _ in rig.sent] == [1] * 39
    assert "send_failed" not in rig.node.counters()


def test_a_link_that_has_mended_is_taken_back():
    rig, rsu, other = Rig(NET, 5), Neighbour(0, 0, 0), Neighbour(1, 420, 3)
    rig.unreachable = {0}
    rounds(rig, range(1, 5), rsu, other)
    rig.unreachable = set()
    rounds(rig, range(5, 22), rsu, other)
    assert rig.parent == 0


def test_a_quiet_node_passes_on_every_third_round_until_a_neighbour_needs_more():
    rig, rsu = Rig(NET, 5), Neighbour(0, 0, 0)
    rounds(rig, range(1, 10), rsu)
    rig.beacons.clear()
    rounds(rig, range(10, 40), rsu)
    assert len(rig.beacons) == 10
    Neighbour(9, NO_ROUTE, 0).tell(rig, 2)
    for number in range(40, 43):
        rounds(rig, [number], rsu)
        assert advertised(rig)[1] == number


def test_a_plea_for_a_round_that_we_lack_goes_to_the_parent_once():
    rig = Rig(NET, 5)
    rounds(rig, [7], Neighbour(1, 20))
    rig.probes.clear()
    for _ in range(3):
        Neighbour(9, NO_ROUTE, 0).tell(rig, 900)
    assert [(to, parsed(beacon)[1:3]) for to, beacon in rig.probes] == [(1, (900, NO_ROUTE))]


def test_each_rsu_has_an_entry_and_one_whose_host_died_is_left():
    rig, near, far = Rig(NET, 5), Neighbour(0, 0, 0), Neighbour(0, 0, 0)
    for number in range(1, 30):
        if number < 24:
            rig.hear(near.beacon(number), 100, broadcast=True)
        rig.hear(far.beacon(number), 101, broadcast=True)
        rig.wait(ROUND_MS)
        rig.node.send(b"")
    assert [to for to, _ in rig.sent[:23]] == [100] * 23
    assert [to for to, _ in rig.sent[-3:]] == [101] * 3


def test_rounds_wrap():
    rig, rsu = Rig(NET, 5), Neighbour(0, 0, 0)
    for number in range(ROUND_MASK - 2, ROUND_MASK + 4):
        rounds(rig, [number], rsu)
        assert rig.parent == 0


def test_a_full_table_keeps_the_best():
    rig = Rig(NET, 5)
    rounds(rig, [1], *(Neighbour(node, 300 - 10 * node) for node in range(6, 30)))
    assert (rig.parent >= 25, len(rig.node.router._links)) == (True, 6)


def test_a_route_over_the_hop_limit_is_not_taken():
    rig = Rig(NET, 5)
    rounds(rig, [1], Neighbour(1, 20, hops=NET.settings.max_hops))
    assert rig.parent is None


def test_a_beacon_without_the_key_is_counted_and_not_obeyed():
    rig = Rig(NET, 5)
    rounds(rig, [1], Neighbour(0, 0, 0, key=b"guess"))
    assert (rig.parent, rig.node.counters()["bad_beacon"]) == (None, 1)


def test_allowed_links_and_fixed_next_hops_override_the_gradient():
    for changes in ({"neighbours": bytes([2, 9])}, {"next_hop": 2}):
        rig = Rig(NET, 5, **changes)
        rounds(rig, [1], Neighbour(0, 0, 0), Neighbour(2, 90))
        assert rig.parent == 2


def test_a_fixed_next_hop_with_a_known_address_needs_no_beacon():
    rig = Rig(NET, 5, next_hop=2, next_hop_address=virtual_address(2))
    rig.wait(20 * ROUND_MS)
    rig.node.send(b"")
    assert [parent for parent, _ in rig.sent] == [2]


@pytest.mark.parametrize("cost", range(130, 138))
def test_two_siblings_that_advertised_the_same_cost_cannot_choose_each_other(cost):
    rig, parent = Rig(NET, 5), Neighbour(1, cost)
    rounds(rig, [1], parent)
    lowest = min(parsed(beacon)[2] for beacon in rig.beacons)
    Neighbour(9, lowest, 2).tell(rig, 1)
    parent.cost = NO_ROUTE
    parent.tell(rig, 1)
    rig.wait(1000)
    assert rig.parent is None
