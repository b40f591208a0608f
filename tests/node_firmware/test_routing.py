import random

from rig import Rig, network

from node_firmware.beacon import NO_ROUTE, ROUND_MASK, Beacons
from testbed.air import virtual_address

NET = network(nodes=30, scheme="list", id_bits=5)
ROUND_MS = 5000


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


def advertised(rig):
    return Neighbour(0, 0).beacons.parse(rig.beacons[-1])


def test_a_node_learns_its_parents_address_and_passes_the_round_on():
    rig = Rig(NET, 5)
    rig.node.send(b"early")
    rounds(rig, [7], Neighbour(2, 60, 2), Neighbour(1, 20))
    assert [parent for parent, _ in rig.sent] == [1]
    node, round_, cost, hops, _ = advertised(rig)
    assert (node, round_, hops) == (5, 7, 2)
    assert cost > 20


def test_a_slightly_better_neighbour_does_not_take_over():
    rig, old, new = Rig(NET, 5), Neighbour(1, 170), Neighbour(2, 150)
    rounds(rig, [1], old)
    rounds(rig, range(2, 20), old, new)
    assert rig.parent == 1
    new.cost = 130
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
    rig.wait(2000)
    assert (rig.parent, rig.sent, advertised(rig)[2]) == (None, [], NO_ROUTE)
    child.tell(rig, 2)  # a newer round cannot have come through us
    assert rig.parent == 9


def test_a_silent_parent_is_given_up_and_an_rsu_whose_clock_went_back_is_followed():
    rig, rsu = Rig(NET, 5), Neighbour(0, 0, 0)
    rounds(rig, [5000], rsu)
    rig.wait(10 * ROUND_MS)
    assert rig.parent is None
    rounds(rig, range(1, 12), rsu)
    assert rig.parent == 0


def test_rounds_wrap():
    rig, rsu = Rig(NET, 5), Neighbour(0, 0, 0)
    for number in range(ROUND_MASK - 2, ROUND_MASK + 4):
        rounds(rig, [number], rsu)
        assert rig.parent == 0


def test_a_full_table_keeps_the_best():
    rig = Rig(NET, 5)
    rounds(rig, [1], *(Neighbour(node, 300 - 10 * node) for node in range(6, 30)))
    assert (rig.parent >= 27, len(rig.node.router._links)) == (True, 8)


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
