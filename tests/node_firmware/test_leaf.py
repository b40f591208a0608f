"""Leaves, in the simulator, which sleeps as a radio does."""

import pytest
from networks import make_settings

from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.network.create import new_network
from rsu_decoder.network.settings import NodeSettings
from testbed.sim.api import LinkTable, Power, RadioModel, Scenario, open_world, simulate

LEAVES = (3, 4)
NET = new_network(make_settings(6, 4, "list", node=NodeSettings(leaves=LEAVES)), 1)
SILENT = RadioModel(transmit="silent")


def links(*pairs):
    return LinkTable({link: 0.8 for a, b in pairs for link in ((a, b), (b, a))})


MESH = links((1, 0), (2, 0), (3, 1), (3, 2), (4, 0))


def run(topology, **scenario):
    result = simulate(NET, topology, Scenario(**{"interval_s": 60, "radio": SILENT} | scenario))
    assert not result.summary["errors"]
    return result


@pytest.mark.parametrize("transmit", ["raises", "counters", "silent"])
@pytest.mark.parametrize("parent", [1, 2])
def test_a_leaf_sleeps_and_delivers_when_its_parent_dies(transmit, parent):
    radio = RadioModel(transmit=transmit, eagain=parent == 1)
    summary = run(MESH, duration_s=1260, off=[(parent, 600)], radio=radio, sources=LEAVES).summary
    assert summary["delivered"] == summary["sent"] == 40
    assert max(summary["awake_share"][leaf] for leaf in LEAVES) < 0.005


@pytest.mark.parametrize("counts", [False, True])
def test_the_default_application_keeps_time_whether_or_not_ticks_count_sleep(counts):
    result = run(MESH, duration_s=460, interval_s=None, power=Power(ticks_count_sleep=counts))
    times = [record.time for record in result.records if record.source == 4 and record.fresh]
    late = [time for time in times if time > 100]
    assert (late[-1] - late[0]) / (len(late) - 1) == pytest.approx(10, rel=0.01)
    assert result.summary["awake_share"][4] < 0.03


def test_nothing_is_routed_through_a_leaf():
    summary = run(links((4, 0), (5, 4), (3, 4)), duration_s=300, sources=(3, 4, 5)).summary
    assert (summary["delivered"], summary["relayed"]) == (4, {})


def test_a_leaf_with_no_parent_stays_asleep_and_keeps_its_newest_readings():
    scenario = Scenario(duration_s=7500, interval_s=60, radio=SILENT, sources=[3])
    with open_world(NET, links((1, 0), (3, 1)), scenario) as (world, host):
        world.at(100, world.nodes[1].power, False)
        world.at(7300, world.nodes[1].power, True)
        world.play()
        summary, packets = world.summary(), world.medium.tally.packets
    assert summary["awake_share"][3] < 0.005
    assert not any(packet.lost for packet in packets[-8:])
    seqs = [record.seq for record in host.records if record.fresh]
    assert seqs == sorted(seqs)


def test_a_leaf_leaves_a_parent_that_has_lost_its_own_route():
    topology = links((1, 0), (2, 1), (5, 0), (3, 2), (3, 5))
    for dead in (1, 5):
        summary = run(topology, duration_s=900, off=[(dead, 300)], sources=[3]).summary
        assert summary["delivered"] >= summary["sent"] - 1


def test_a_leaf_carries_no_code_for_routing_or_relaying():
    leaf, relay = (b"".join(node_image(NET.node_config(n)).values()) for n in (3, 1))
    for word in (b"class Gradient", b"'repeated')", b".acknowledge("):
        assert (word in leaf, word in relay) == (False, True)
    assert (b"sleep_now" in leaf, b"sleep_now" in relay) == (True, False)
