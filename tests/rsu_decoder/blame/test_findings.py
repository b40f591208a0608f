"""Blame, on simulated runs and on records made by hand."""

import random
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from networks import make_settings
from roadside import record

from rsu_decoder.blame.analysis import findings
from rsu_decoder.blame.packets import PacketLog
from rsu_decoder.blame.stored import stored_packets
from rsu_decoder.network.create import new_network
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.query import Filter
from rsu_decoder.store.store import Store
from testbed.sim.attacks import Attack
from testbed.sim.blame_trial import blame_trial, findings_of, is_named
from testbed.sim.trial import run_trial
from testbed.topology.links import LinkTable
from testbed.topology.random_graphs import random_graph

NODES = 15
PARENT = {node: (node - 1) // 2 for node in range(1, NODES)}
TREE = LinkTable({link: 0.95 for pair in PARENT.items() for link in (pair, pair[::-1])})


@cache
def network(scheme="list", seal="source"):
    sizes = {"symbols": 24, "bloom": (64, 4, "paper")}
    return new_network(make_settings(NODES, 4, scheme, seal=seal, **sizes), 1)


def route(node):
    return (node, *route(PARENT[node])) if node else (0,)


def day(fate=lambda one, rng: one, turns=120):
    """Each node's packet every 10 s, as `fate` leaves it."""
    rng = random.Random(1)
    sent = (
        record(
            route(node),
            seq=turn,
            time=10.0 * turn + node / 2,
            seal="ok",
            last_relay=route(node)[-2],
        )
        for turn in range(turns)
        for node in PARENT
    )
    return [one for one in (fate(one, rng) for one in sent) if one]


def blamed(records, reports=()):
    log = PacketLog()
    log.add(records, network())
    return findings(log.packets(), network(), reports)


def dropping(relays, share=0.25):
    return lambda one, rng: None if {*one.path[1:]} & relays and rng.random() < share else one


@pytest.mark.parametrize(
    ("scheme", "seal", "attack", "kind"),
    [
        ("ncee", "source", "drop", "loss"),
        ("ncee", "source", "alter", "bad_seal"),
        ("ncee", "source", "rewrite", "false_path"),
        ("ncee", "path", "rewrite", "bad_seal"),
        ("ncee", "source", "skip", "false_path"),
        ("bloom", "off", "drop", "loss"),
        ("list", "source", "replay", "replay"),
        ("chain", "path", "rewrite", "bad_seal"),
    ],
)
def test_an_attacker_is_named_first(scheme, seal, attack, kind):
    net = network(scheme, seal)
    trial = run_trial(net, TREE, duration_s=500, attackers={1: Attack(attack, 0.2)})
    found = findings_of(trial, net)
    assert is_named(1, found)
    assert [one.kind for one in found] == [kind]


def test_on_a_random_mesh_only_the_attacker_is_accused():
    net = new_network(make_settings(25, 8, "list"), 1)
    row = blame_trial(net, random_graph("field", 25, 3), Attack("drop", 0.2), 3)
    assert (row["accused_when_sound"], row["named"]) == (False, True)


def test_a_relay_that_passes_nothing_on_is_given_away_by_its_own_count():
    trial = run_trial(network(), TREE, duration_s=700, attackers={1: Attack("drop")})
    assert [(one.nodes, one.cause) for one in findings_of(trial, network())] == [((1,), "drops")]


def test_the_sentence_has_its_evidence():
    (found,) = blamed(day(dropping({1})))
    assert found.text.startswith("relay 1 loses 2")
    assert f"({found.packets} of 7" in found.text
    assert found.text.endswith("from 6 sources); elsewhere 0%")


def test_several_faults_at_once_and_a_link():
    def fate(one, rng):
        return None if 5 in one.path and rng.random() < 0.4 else dropping({1})(one, rng)

    found = blamed(day(fate))
    assert [set(one.nodes) for one in found] == [{1}, {5, 2}]
    assert found[1].links == ((5, 2),)


def test_chance_losses_and_an_outage_accuse_nobody():
    assert blamed([]) == blamed(day()) == []
    assert blamed(day(lambda one, rng: rng.random() > 0.1 and one)) == []
    assert blamed(day(lambda one, _: not 300 < one.time < 700 and one)) == []


def test_a_clock_that_steps_accuses_nobody():
    for step_s in (-3600, 10**8):
        assert not blamed(day(lambda r, _, s=step_s: replace(r, time=r.time + s * (r.seq > 60))))


def test_forged_packets_that_claim_a_path_convict_nobody():
    forged = [record((9, 4, 1, 0), seq=n, time=5.0 * n, seal="bad") for n in range(200)]
    assert blamed(sorted(day() + forged, key=lambda one: one.time)) == []


@pytest.mark.parametrize(
    ("gone", "words"),
    [
        (lambda path: 1 in path, "relay 1 fell silent, and with it the 6 nodes behind it"),
        (lambda path: 1 in path[1:], "relay 1 still sends, but the 6 nodes behind it"),
    ],
)
def test_nodes_that_fall_silent_together_are_one_finding(gone, words):
    (found,) = blamed(day(lambda one, _: not (one.time > 600 and gone(one.path)) and one))
    assert (found.kind, found.nodes, words in found.text) == ("silence", (1,), True)


def test_a_lasting_loop_is_named():
    def looping(one, _):
        is_caught = one.source == 7 and one.seq % 4 == 0
        return replace(one, path=(7, 3, 1, 3, 1, 0), hops=5) if is_caught else one

    (found,) = blamed(day(looping))
    assert (found.kind, found.nodes, found.packets) == ("loop", (1, 3), 30)


@pytest.mark.parametrize(
    ("counters", "cause"),
    [
        ({"queue_full": 170}, "full_queue"),
        ({"no_route": 170, "send_failed": 2000}, "weak_link"),
        ({}, "drops"),
    ],
)
def test_reports_give_the_cause_and_never_clear_their_sender(counters, cause):
    brought = record((1, 0), time=1200.0, seq=10**9)
    report = Report(brought, 1200, 0, 0.0, None, None, {"sent": 660, **counters})
    (found,) = blamed(day(dropping({1})), [report])
    assert (found.nodes, found.cause) == ((1,), cause)


def test_a_database_gives_the_same_columns_as_its_records(tmp_path):
    changes = (
        {"seal": "bad", "detail": "a | b c"},
        {"duplicate": True, "seal": "replay"},
        {"path": None, "status": "inconsistent"},
        {"last_relay": 9},
        {"rsu": "north", "seq": 2**40 - 1},
        {"status": "guess", "time": None, "last_relay": None},
    )
    records = day(lambda one, rng: replace(one, **rng.choice([*changes, {}])), turns=10)
    store = Store(tmp_path / "records.db")
    store.add(records)
    store.close()
    log = PacketLog()
    log.add(records, network())
    ours, theirs = log.packets(), stored_packets(tmp_path / "records.db", network(), Filter())
    for name in ("time", "source", "seq", "hops", "last_relay", "rsu", "fate"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
    assert list(map(ours.path, ours.route)) == list(map(theirs.path, theirs.route))
