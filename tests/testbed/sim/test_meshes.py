"""The nodes' own routing, against the best fixed routes, on meshes that are hard on it."""

import json
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import pytest
from networks import make_settings
from rig import Rig

from node_firmware.beacon import Beacons
from rsu_decoder.network.create import new_network
from rsu_decoder.network.network import Network
from testbed.sim.api import DaemonStop, RadioModel, Scenario, simulate
from testbed.sim.best_routes import routing_trial
from testbed.topology.links import LinkTable
from testbed.topology.random_graphs import KINDS

GOLDEN = Path(__file__).parents[2] / "golden"


RADIOS = [
    RadioModel(transmit=transmit, eagain=eagain)
    for transmit in ("raises", "counters", "silent")
    for eagain in (False, True)
]
every_radio = pytest.mark.parametrize("radio", RADIOS, ids=lambda r: f"{r.transmit}-{r.eagain}")


def run_trial(net, topology, **scenario):
    result = simulate(net, topology, Scenario(**scenario))
    assert not result.summary["errors"]
    return result


def listed(nodes, max_hops):
    return new_network(make_settings(nodes, max_hops, "list", id_bits=8), 1)


def both_ways(pairs, pdr=1.0):
    return {link: pdr for a, b in pairs for link in ((a, b), (b, a))}


@pytest.mark.parametrize(("kind", "radio"), list(zip(KINDS, RADIOS[::-1], strict=True)))
def test_delivery_is_within_two_points_of_the_best_fixed_routes(kind, radio):
    rows = [routing_trial(kind, nodes, seed, 240, radio) for seed, nodes in enumerate((20, 45))]
    total = sum(map(Counter, rows), Counter())
    assert total["fixed"] > 0.95 * total["sent"]
    assert total["delivered"] >= total["fixed"] - 0.02 * total["sent"]
    assert total["wrong"] == 0
    assert 1000 * total["looped"] < total["sent"]


def test_leaves_that_hardly_reach_the_rsu_all_deliver_with_no_wrong_path():
    links = both_ways((1, leaf) for leaf in range(2, 15))
    links |= {link: p for leaf in range(2, 15) for link, p in (((0, leaf), 1), ((leaf, 0), 0.02))}
    net = new_network(make_settings(15, 5), 1)
    summary = run_trial(net, LinkTable(links), duration_s=600).summary
    assert summary["delivered"] >= 0.99 * summary["sent"]
    assert (summary["wrong"], summary["looped"] <= 1) == (0, True)


def test_a_quiet_network_sends_fewer_beacons_than_data_frames():
    links = both_ways([(node, (node - 1) // 3) for node in range(1, 15)], 0.95)
    summary = run_trial(listed(15, 4), LinkTable(links), duration_s=900).summary
    assert summary["delivered"] == summary["sent"]
    assert 1.5 * summary["control_frames"] < summary["data_frames"]


@every_radio
def test_a_dead_parent_costs_no_packet(radio):
    links = both_ways([(1, 0), (2, 0), (3, 1), (4, 2), (3, 4), (5, 3)])
    summary = run_trial(
        listed(6, 5), LinkTable(links), duration_s=400, off=[(1, 200)], radio=radio
    ).summary
    assert summary["delivered_after_off"] == summary["sent_after_off"] == 80


@every_radio
def test_a_clean_restart_of_the_daemon_costs_no_reading_and_a_crash_does(radio):
    links = LinkTable(both_ways([(node, (node - 1) // 3) for node in range(1, 15)], 0.9))
    clean, crash = (
        run_trial(listed(15, 4), links, duration_s=110, daemon_stops=[stop], radio=radio).summary
        for stop in (DaemonStop(71, 30), DaemonStop(71, 30, clean=False))
    )
    assert (clean["delivered"], clean["honest_flagged"]) == (clean["sent"], 0)
    assert crash["delivered"] < crash["sent"] - 10


def test_hidden_senders_do_not_retry_in_step():
    links = LinkTable(both_ways((node, 0) for node in range(1, 11)))
    radio = RadioModel(channel="harsh")
    summary = run_trial(
        listed(11, 2), links, duration_s=110, interval_s=0.5, poisson=True, radio=radio
    ).summary
    assert summary["delivered"] >= 0.995 * summary["sent"] > 900


@pytest.mark.parametrize("clocks_s", [(0, 0), (0, -5 * 3600), (0, 40 * 86400)])
def test_nodes_move_over_to_another_rsu_whatever_its_clock(clocks_s):
    links = both_ways(pairwise((0, 1, 2, 3, 4, 5, -1)))
    trial = run_trial(
        listed(6, 5), LinkTable(links), duration_s=300, off=[(0, 150)], clocks_s=clocks_s
    )
    assert trial.summary["delivered"] >= trial.summary["sent"] - 1  # while the line turns round
    assert trial.summary["wrong"] == 0
    assert {record.rsu for record in trial.records if record.source == 1} == {"rsu1", "rsu2"}


def test_release_1s_beacons_give_a_route_and_ours_keep_their_form():
    """The file holds what each firmware sent in one mixed network."""
    golden = json.loads((GOLDEN / "format2" / "mixed-beacons.json").read_text())
    net = Network.open(GOLDEN / "format1" / golden["network"])
    config = net.node_config(golden["node"])
    reader = Beacons(config.network, config.beacon_seal, config.beacon_key, config.hmac)
    for text, fields in golden["beacons"].items():
        assert list(reader.parse(bytes.fromhex(text))) == fields
        writer = Beacons(config.network, config.beacon_seal, config.beacon_key, config.hmac)
        assert writer.build(*fields[:4], step=fields[4]).hex() == text
    rig = Rig(replace(net, addresses={}), golden["node"], next_hop=None)
    rig.hear(bytes.fromhex(golden["from_release_1"]), golden["parent"], broadcast=True)
    rig.wait(400)
    assert rig.parent == golden["parent"]
