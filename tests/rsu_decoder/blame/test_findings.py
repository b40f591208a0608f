"""Blame, on simulated runs and on records that are made up to show one rule each."""

import json
import random
from collections import Counter
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from networks import make_settings
from rig import Rig, travel
from roadside import record

from node_firmware import wire
from rsu_decoder.blame.analysis import findings
from rsu_decoder.blame.history import History
from rsu_decoder.blame.packet_faults import bad_seals
from rsu_decoder.blame.packets import PacketLog
from rsu_decoder.blame.stored import stored_findings, stored_packets
from rsu_decoder.network.create import new_network
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.query import Filter, Outage
from rsu_decoder.store.store import Store
from testbed.sim.api import Attack, LinkTable, RadioModel, Scenario, simulate
from testbed.sim.blame_trial import findings_of, is_named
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


def blamed(records, reports=(), outages=(), net=None):
    log = PacketLog()
    log.add(sorted(records, key=lambda one: one.time) if reports else records, net or network())
    return findings(log.packets(), net or network(), reports, outages)


def told(found):
    return [(one.kind, one.nodes, one.sure) for one in found]


def report(node, time, supply_mv=3300, booted=0, last_error=None, **counters):
    seq = 10**9 * (1 + booted) + int(time) // 300
    brought = record(route(node), time=float(time), seq=seq, seal="ok")
    counters = {"sent": 0, **counters}
    return Report(
        brought, int(time - booted), 0, 0.0, None, supply_mv, counters, last_error=last_error
    )


def with_reports(relay, drops, end=1200):
    """A day and its reports, in which `relay` drops what `drops` picks, and counts it as sent."""
    due = [report(node, time + node / 4) for time in range(0, end + 1, 300) for node in PARENT]
    everything = day(turns=end // 10 + 1) + [one.record for one in due]
    sent, records, reports = Counter(), [], []
    for one in sorted(everything, key=lambda one: one.time):
        is_lost = relay in one.path[1:] and drops(one)
        if not is_lost and one.seq >= 10**9:
            reports.append(report(one.source, one.time, sent=sent[one.source]))
        elif not is_lost:
            records.append(one)
        sent.update(one.path[: one.path.index(relay) + 1] if is_lost else one.path)
    return records, reports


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
    trial = simulate(net, TREE, Scenario(duration_s=360, attackers={1: Attack(attack, 0.2)}))
    found = findings_of(trial, net)
    assert is_named(1, found)
    assert [one.kind for one in found] == [kind]


def test_on_a_random_mesh_only_the_attacker_is_accused():
    net = new_network(make_settings(25, 8, "list"), 1)
    mesh, scenario = random_graph("field", 25, 3), Scenario(duration_s=300)
    sound = simulate(net, mesh, scenario)
    relay = max(sound.summary["relayed"], key=sound.summary["relayed"].get)
    attacked = simulate(net, mesh, replace(scenario, attackers={relay: Attack("drop", 0.2)}))
    assert findings_of(sound, net) == []
    assert [one.nodes[0] for one in findings_of(attacked, net)] == [relay]


@pytest.mark.parametrize("transmit", ["counters", "silent"])
def test_a_relay_that_passes_nothing_on_is_given_away_by_its_own_count(transmit):
    radio, attackers = RadioModel(transmit=transmit), {1: Attack("drop")}
    trial = simulate(network(), TREE, Scenario(duration_s=240, radio=radio, attackers=attackers))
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


def test_a_few_packets_that_are_lost_together_accuse_nobody():
    assert (
        blamed(day(lambda one, _: not (one.source in (7, 8) and 50 < one.seq < 54) and one)) == []
    )


def test_chance_losses_and_an_outage_accuse_nobody():
    assert blamed([]) == blamed(day()) == []
    assert blamed(day(lambda one, rng: rng.random() > 0.1 and one)) == []
    assert blamed(day(lambda one, _: not 300 < one.time < 700 and one)) == []


def test_a_clock_that_steps_accuses_nobody():
    for step_s in (-3600, 10**8):
        assert not blamed(day(lambda r, _, s=step_s: replace(r, time=r.time + s * (r.seq > 60))))


def test_a_fault_is_placed_on_the_right_route_though_the_clock_steps_back():
    """Node 7 moves from relay 3 to relay 4, which drops; by the stamps the two times overlap."""

    def fate(one, rng):
        if one.seq > 60:
            path = (one.source, 4, 1, 0) if one.source in (7, 8) else one.path
            one = replace(one, time=one.time - 603, path=path)
        return dropping({4}, 0.4)(one, rng)

    (found,) = blamed(day(fate))
    assert (found.nodes, found.sources) == ((4,), (7, 8, 9, 10))
    assert (found.packets, found.carried) == (149, 356)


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


def test_a_lasting_loop_is_named_and_a_passing_one_is_not():
    def looping(every):
        def fate(one, _):
            is_caught = one.source == 7 and one.seq % every == 0
            return replace(one, path=(7, 3, 1, 3, 1, 0), hops=5) if is_caught else one

        return blamed(day(fate))

    assert looping(20) == []
    (found,) = looping(4)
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
    (found,) = blamed(day(dropping({1})), [report(1, 1200, sent=660, **counters)])
    assert (found.nodes, found.cause) == ((1,), cause)


def test_a_database_gives_the_same_columns_as_its_records(tmp_path):
    changes = (
        {"seal": "bad", "detail": "a | b c"},
        {"duplicate": True, "seal": "replay"},
        {"path": None, "status": "inconsistent"},
        {"last_relay": 9},
        {"path": None, "status": "inconsistent", "source": 7, "hops": 4, "loop": (7, 3, 1, 3, 0)},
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


def test_a_node_that_loses_only_its_own_packets_is_not_named_as_sure():
    (found,) = blamed(day(lambda one, rng: not (one.source == 3 and rng.random() < 0.4) and one))
    assert (found.nodes, found.sure, "picking them out" in found.text) == ((3,), False, True)


# Outages and restarts


def test_a_relay_whose_losses_come_in_rows_is_not_excused_as_an_outage():
    def fate(one, _):
        is_behind = 1 in one.path[1:]
        time = 10.0 * one.seq + 5 * is_behind + one.source / 100
        return None if is_behind and one.seq % 2 else replace(one, time=time)

    assert blamed(sorted(day(fate), key=lambda one: one.time))[0].nodes == (1,)


def test_a_node_may_have_gone_to_an_rsu_that_is_offline():
    """What it sent there will arrive once that RSU is back."""

    def fate(one, _):
        is_away = one.source in (7, 9) and one.seq % 10 < 3 and one.seq > 9
        if is_away and one.seq > 20:
            return None
        return replace(one, rsu="south" if is_away else "north")

    assert blamed(day(fate)) == []
    assert blamed([one for one in day(fate) if one.rsu == "north"])


def test_losses_after_a_stored_outage_are_excused_while_the_network_recovers():
    records = day(lambda one, _: not (600 < one.time < 650 and one.source in (3, 4, 7, 9)) and one)
    assert [one.nodes[0] for one in blamed(records)] == [1]
    assert blamed(records, outages=[Outage(590, 600)]) == []
    assert blamed(records, outages=[Outage(590, 600, "another RSU")])


def test_an_outage_that_was_not_stored_is_seen_by_what_was_lost_in_it():
    """In each of these the RSU misses the packets of one branch, which come close together."""
    phases = {node: route(node)[-2] * 4 + node / 20 for node in PARENT}
    records = day(lambda one, _: replace(one, time=10.0 * one.seq + phases[one.source]))
    records = [one for one in records if one.seq % 8 or one.last_relay != 1]
    assert blamed(sorted(records, key=lambda one: one.time)) == []


def test_nobody_is_silent_for_having_been_slow_to_return_after_an_outage():
    records = day(lambda one, _: not 700 < one.time < (1200 if one.source == 9 else 1170) and one)
    assert blamed(records) == []


def test_a_restart_excuses_losses_but_a_relay_that_keeps_restarting_is_named():
    def restarting(times):
        def fate(one, _):
            is_down = any(0 < one.time - time < 20 for time in times)
            return None if is_down and one.source in (3, 4, 7, 9) else one

        return day(fate), [report(1, time + 10, booted=time) for time in times]

    records, reports = restarting([200, 500, 800])
    assert blamed(records)
    assert blamed(records, reports) == []
    assert blamed(*restarting(range(100, 1100, 150)))[0].nodes[0] == 1


def test_a_packet_that_is_sent_again_after_an_outage_is_no_replay():
    records = day(lambda one, _: not 600 < one.time < 720 and one)
    held = [one for one in records if one.seq == 59 and 1 in one.path[1:]]

    def again_at(time):
        copies = [replace(one, time=time, seal="replay", duplicate=True) for one in held]
        return blamed(sorted(records + copies, key=lambda one: one.time))

    assert again_at(721.0) == []
    assert [one.kind for one in again_at(900.0)] == ["replay"]


# Silence, and relays whose counts give them away


@pytest.mark.parametrize("burst", [1, 5])
def test_nodes_that_send_at_random_or_in_bursts_are_never_silent(burst):
    for seed in range(10):
        rng, records = random.Random(seed), []
        for node in PARENT:
            events = sorted(rng.uniform(0, 900) for _ in range(15))
            times = sorted(time + nth / 10 for time in events for nth in range(burst))
            records += [record(route(node), time=t, seq=seq) for seq, t in enumerate(times)]
        reports = [report(node, time) for time in (0, 300, 600) for node in PARENT]
        assert blamed(records, reports) == []


def test_reports_show_that_a_node_lives_whatever_its_application_does():
    records = day(lambda one, _: not (one.source == 9 and one.time > 300) and one)
    assert [one.nodes for one in blamed(records)] == [(9,)]
    assert blamed(records, [report(9, time) for time in (0, 300, 600, 900)]) == []


def test_a_node_that_only_reports_is_silent_after_three_are_missed():
    records = [one for one in day(turns=150) if one.source != 9]
    assert blamed(records, [report(9, time) for time in (0, 300, 600)]) == []
    assert [one.nodes for one in blamed(records, [report(9, time) for time in (0, 300)])] == [(9,)]


def test_a_node_that_still_relays_is_not_silent():
    assert blamed(day(lambda one, _: not (one.source == 3 and one.time > 300) and one)) == []


def test_a_silent_node_is_sure_only_once_its_parents_count_has_cleared_the_parent():
    def dead_from(time):
        records, reports = with_reports(4, lambda one: False, end=1100)
        return [one for one in records if one.source != 9 or one.time < time], [
            replace(one, counters={"sent": 0})
            for one in reports
            if one.node != 9 or one.record.time < time
        ]

    assert told(blamed(*dead_from(400))) == [("silence", (9,), True)]
    (found,) = blamed(*dead_from(910))
    assert (found.nodes, found.sure, "cannot tell" in found.text) == ((9,), False, True)


@pytest.mark.parametrize("since", [0, 400])
@pytest.mark.parametrize("relay", [1, 3])
def test_a_relay_that_drops_everything_is_named_and_its_victims_are_not(relay, since):
    (found,) = blamed(*with_reports(relay, lambda one: one.time >= since))
    assert (found.nodes, found.cause, found.sure) == ((relay,), "drops", True)
    behind = tuple(node for node in PARENT if relay in route(node)[1:])
    assert found.sources == (behind if since else ())


def test_victims_that_get_through_now_and_then_are_not_accused_of_their_long_gaps():
    records, reports = with_reports(3, lambda one: True)
    detours = [
        replace(one, path=(7, 4, 1, 0))
        for one in day(turns=121)
        if one.source == 7 and one.seq % 6 == 0
    ]
    assert told(blamed(records + detours, reports)) == [("loss", (3,), True)]


def test_beside_a_relay_that_drops_everything_no_silent_node_is_named_as_sure():
    """Node 2 was last heard on a route of its own, but may have moved to that relay since."""
    records, reports = with_reports(3, lambda one: True)
    records = [one for one in records if 2 not in one.path or one.time < 700]
    reports = [one for one in reports if 2 not in one.record.path or one.record.time < 700]
    assert told(blamed(records, reports)) == [("loss", (3,), True), ("silence", (2,), False)]


def test_a_relay_that_drops_one_source_is_named_and_the_relays_before_it_are_not():
    assert told(blamed(*with_reports(1, lambda one: one.source == 7))) == [("loss", (1,), True)]
    assert told(blamed(*with_reports(3, lambda one: one.source == 7))) == [("loss", (3, 1), False)]


def test_duplicates_on_other_routes_do_not_hide_a_relay_that_drops():
    records, reports = with_reports(1, lambda one: one.source == 7)
    copies = [replace(one, duplicate=True) for one in records if one.source == 2]
    assert told(blamed(records + copies, reports)) == [("loss", (1,), True)]


def test_losses_beside_a_relay_that_drops_everything_are_in_doubt():
    records, reports = with_reports(3, lambda one: True)
    rng = random.Random(1)
    records = [one for one in records if dropping({2})(one, rng)]
    assert told(blamed(records, reports)) == [("loss", (3,), True), ("loss", (2,), False)]


def test_a_count_is_not_held_against_a_relay_whose_own_packets_are_lost_as_well():
    """Relay 3 was with some other parent between its reports, and all that it sent is gone."""
    records, reports = with_reports(3, lambda one: 320 < one.time < 580)
    records = [one for one in records if not (one.source == 3 and 320 < one.time < 580)]
    reports = [one for one in reports if one.node == 3]
    assert not any("reports passing on" in one.text for one in blamed(records, reports))


def test_losses_that_left_gaps_are_placed_by_those_and_not_by_counts():
    rng = random.Random(1)
    (found,) = blamed(*with_reports(3, lambda one: one.seq < 10**9 and rng.random() < 0.55))
    assert (found.nodes, found.sure, found.sources) == ((3,), True, (7, 8))


def test_a_victim_that_comes_back_after_its_reports_were_lost_is_not_taken_for_a_dropper():
    records = [one for one in day() if one.source != 9 or one.time > 800]
    assert blamed(records, [report(9, 0), report(9, 900, sent=90)]) == []


@pytest.mark.parametrize(("since", "until"), [(325, 1200), (450, 1200), (700, 1200), (0, 1000)])
def test_counts_are_not_used_for_a_time_whose_records_were_not_read(since, until):
    records, reports = with_reports(1, lambda one: False)
    found = blamed([one for one in records if since < one.time < until], reports)
    assert all(one.kind != "loss" for one in found)


def test_counts_from_across_a_step_of_the_clock_are_not_used():
    records, reports = with_reports(1, lambda one: False)
    later = [one for one in reports if one.record.time > 600]
    early = [
        replace(one, record=replace(one.record, time=one.record.time - 200)) for one in later[:14]
    ]
    assert blamed(records, reports[:28] + early) == []


def test_a_count_is_not_held_against_a_relay_for_an_outage_or_for_drops_that_others_admit():
    records, reports = with_reports(1, lambda one: one.source == 7 and one.time > 900)
    assert blamed(records, reports)[0].kind == "loss"
    assert all(one.kind != "loss" for one in blamed(records, reports, [Outage(1000, 1001)]))
    admitting = [
        replace(one, counters={"sent": 0, "queue_full": 30 * (one.record.time > 1200)})
        if one.node == 1
        else one
        for one in reports
    ]
    assert all(one.kind != "loss" for one in blamed(records, admitting))


# Nodes that move


def wandering(one, rng):
    """Each node further out than the first two takes either of them, at random."""
    last = rng.choice((1, 2))
    return replace(one, path=(*one.path[:-2], last, 0), last_relay=last) if one.hops > 1 else one


def test_where_routes_change_all_the_time_silence_and_a_few_gaps_are_no_finding():
    def leaving(one, _):
        is_lost = one.time > 600 if one.source == 9 else one.source == 12 and one.seq % 15 > 11
        return None if is_lost else one

    assert {one.kind for one in blamed(day(leaving))} == {"loss", "silence"}
    assert blamed(day(lambda one, rng: leaving(wandering(one, rng), rng))) == []


def test_many_nodes_that_leave_one_by_one_are_taken_to_move():
    def leaving(last):
        return day(lambda r, _: not (7 <= r.source <= last and r.time > 70 * r.source) and r)

    assert len(blamed(leaving(9))) == 3
    assert blamed(leaving(12)) == []


# Seals and paths


def test_made_up_relays_are_a_false_path_but_detours_by_a_few_real_ones_are_not():
    def via(choices):
        def fate(one, rng):
            if 3 not in one.path[1:] or rng.random() > 0.2:
                return one
            return replace(one, path=(one.source, rng.choice(choices), 1, 0))

        return blamed(day(fate))

    assert [(one.kind, one.nodes[0]) for one in via([2, 5, 6, 11, 12, 13, 14])] == [
        ("false_path", 3)
    ]
    assert via([5] * 9 + [6, 11, 12]) == []


@pytest.mark.parametrize("names", [[5], [2, 5, 6, 11, 12, 13, 14]])
def test_a_detour_is_still_evidence_unless_its_source_is_steady_and_strangers_are_many(names):
    """With one relay that is seldom needed, or with sources that never keep a route."""

    def fate(one, rng):
        is_detour = one.source in (7, 8) and (names[1:] or one.seq % 10 == 0)
        relay = names[(one.seq + one.source) % len(names)]
        return replace(one, path=(one.source, relay, 1, 0)) if is_detour else one

    log = PacketLog()
    log.add(day(fate), network())
    assert not len(History(log.packets(), paths_are_proved=False).odd)


def test_a_damaged_packet_counts_if_it_came_when_due_or_between_its_neighbours():
    def damaged(times):
        """Node 7's second packet has a bad seal."""
        seals = ["ok", "bad", "ok"]
        own = [
            record((7, 3, 1, 0), seq=120 + n, time=t, seal=seals[n]) for n, t in enumerate(times)
        ]
        log = PacketLog()
        log.add(day() + own, network())
        return len(bad_seals(History(log.packets(), paths_are_proved=False)))

    assert damaged([1204, 1214]) == damaged([1204, 1500, 1900]) == 1
    assert damaged([1204, 1500]) == 0


def test_in_a_deep_network_whose_routes_keep_changing_odd_paths_accuse_nobody():
    def fate(one, rng):
        if 3 in one.path[1:] and rng.random() < 0.2:
            return replace(one, path=(one.source, rng.choice([2, 5, 6, 11, 12, 13, 14]), 1, 0))
        return wandering(one, rng) if one.last_relay == 2 else one

    assert [one.kind for one in blamed(day(fate))] == ["false_path"]
    assert blamed([*day(fate), record((*range(14, -1, -1),), seq=120, time=1207.0)]) == []


def test_a_listener_who_sends_each_packet_again_with_the_next_id_convicts_nobody():
    """The relay signs the forgery too, and the real packet follows unless chance loses it."""
    net = network("chain", "path")
    source, relay, decoder = Rig(net, 3, 1), Rig(net, 1, 0), PacketDecoder(net)
    for _ in range(121):
        source.node.send(b"21C")
    records = [one for one in day() if one.source != 3]
    for turn, (overheard, real) in enumerate(pairwise(packet for _, packet in source.sent)):
        relay.sent.clear()
        relay.hear(real[: wire.HOPS_AT] + overheard[wire.HOPS_AT :])
        if turn % 30 != 15:
            relay.hear(real)
        records += [decoder.decode(packet, time=10.0 * turn + 1) for _, packet in relay.sent]
    assert Counter(one.seal for one in records if one.source == 3) == {"bad": 120, "ok": 116}
    assert blamed(sorted(records, key=lambda one: one.time), net=net) == []


def test_a_relay_that_breaks_every_seal_is_named_though_its_sources_were_never_heard():
    def breaking(nodes):
        return blamed(day(lambda one, _: replace(one, seal="bad") if one.source in nodes else one))

    assert [(one.kind, one.nodes[0]) for one in breaking({3, 4, 7, 8, 9, 10})] == [("bad_seal", 1)]
    assert breaking({7}) == []  # a single one has the wrong key


@pytest.mark.parametrize(
    ("scheme", "seal"), [("list", "source"), ("list", "path"), ("chain", "path")]
)
@pytest.mark.parametrize("since", [0, 600, 1160, 1190])
def test_a_revoked_node_is_named_alone_from_its_first_packet(scheme, seal, since):
    net = network(scheme, seal)
    net = replace(net, secrets=replace(net.secrets, revocations={3: 1}))

    def fate(one, _):
        if one.time < since or 3 not in one.path[: None if seal == "path" else 1]:
            return one
        return replace(one, seal="bad", path=None if scheme == "chain" else one.path)

    found = [(one.nodes, one.cause) for one in blamed(day(fate), net=net)]
    assert found == [((3,), "revoked")] * (since < 1190 or seal == "path")


def test_a_revoked_node_that_was_taken_away_is_not_missed():
    secrets = replace(network().secrets, revocations={9: 1}, revoked_at={9: 650})
    records = day(lambda one, _: not (one.source == 9 and one.time > 600) and one)
    assert blamed(records, net=replace(network(), secrets=secrets)) == []


def test_a_node_that_was_revoked_long_ago_does_not_hide_an_attacker():
    net = replace(network(), secrets=replace(network().secrets, revocations={7: 1}))

    def fate(one, rng):
        return replace(one, seal="bad") if 1 in one.path[1:] and rng.random() < 0.2 else one

    assert told(blamed(day(fate), net=net)) == [("bad_seal", (1,), True)]


@pytest.mark.parametrize("scheme", ["ncee", "list"])
@pytest.mark.parametrize("is_old", [False, True])
def test_a_loop_is_still_found_after_a_node_is_renamed(tmp_path, scheme, is_old):
    """Older databases have the route only in the sentence of `detail`."""
    net = new_network(make_settings(NODES, 5, scheme, symbols=32, names={3: "Gate"}), 1)
    packet = travel(net, (7, 3, 1, 3, 1, 0))
    looped = PacketDecoder(net).decode(packet)
    assert looped.loop == (7, 3, 1, 3, 1, 0)
    looped = replace(looped, loop=None) if is_old else looped
    records = day(
        lambda one, _: (
            replace(looped, time=one.time, seq=one.seq) if one.source == 7 and one.seq % 2 else one
        )
    )
    store = Store(tmp_path / "records.db")
    store.add(records)
    store.close()
    renamed = replace(net, settings=replace(net.settings, names={3: "Bridge"}))
    (found,) = stored_findings(tmp_path / "records.db", renamed, Filter())
    assert found.text == "packets go round 1 → Bridge → 1 (60, from 1 source)"


# Findings that accuse nobody


def test_losses_at_the_hop_limit_name_max_hops_and_no_relay():
    def fate(one, rng):
        is_lost = one.time > 900 if one.source == 8 else one.source == 7 and rng.random() < 0.3
        return None if is_lost else one

    net = replace(network(), settings=replace(network().settings, max_hops=3))
    counted = [report(1, 1200, hop_limit=20)]
    (found,) = blamed(day(fate), counted, net=net)
    assert (found.kind, found.sure, found.accuses) == ("hop_limit", True, False)
    assert found.text.startswith("max_hops = 3 is too low")
    (found,) = blamed(day(fate), [report(7, 1200, no_route=30)], net=net)
    assert (found.kind, found.sure) == ("hop_limit", False)
    for found in (blamed(day(fate), net=net), blamed(day(fate), counted)):
        assert {one.kind for one in found} == {"loss", "silence"}


def test_an_application_that_keeps_failing_is_a_finding_even_with_no_reading_at_all():
    failing = [report(node, 300, app_error=30, last_error="OSError") for node in (4, 9)]
    (found,) = blamed([], [report(4, 5), report(9, 5), *failing])
    assert (found.kind, found.nodes, found.packets, found.accuses) == (
        "app_error",
        (4, 9),
        60,
        False,
    )
    assert "nodes 4, 9 raised OSError 60 times" in found.text


def test_a_rare_error_an_old_one_and_one_that_a_restart_has_mended_are_no_finding():
    assert blamed(day(), [report(9, 300, app_error=3)]) == []
    assert blamed(day(), [replace(report(9, 300, app_error=30), uptime_s=10**6)]) == []
    assert blamed(day(), [report(9, 300, app_error=30)])[0].kind == "app_error"
    assert blamed(day(), [report(9, 300, app_error=30), report(9, 410, booted=400)])[:1] == []


def test_two_radios_with_one_id_are_a_finding_and_a_restart_is_not():
    def with_twin(since, until):
        twin = [replace(one, seq=one.seq + 10**7, time=one.time + 3) for one in day()]
        twin = [one for one in twin if one.source == 9 and one.time > since]
        first = [one for one in day() if one.source != 9 or one.time < until]
        return blamed(sorted(first + twin, key=lambda one: one.time))

    assert told(with_twin(300, 1200)) == [("shared_id", (9,), True)]
    assert with_twin(600, 640) == []  # relays still held some packets from before the restart
    quiet = [report(9, time + b, booted=b) for time in (300, 600) for b in (0, 100)]
    assert [one.kind for one in blamed([], quiet)] == ["shared_id"]


@pytest.mark.parametrize(
    ("supply_mv", "words"),
    [
        ([2280] * 6, "is 2.28 V"),
        ([3000, 2950, 2900, 2800, 2700, 2600], "has fallen from 2.95 V to 2.70 V"),
        ([3000, 3000, 3000, 3000, 3000, 2200], None),  # measured while it was sending
        ([3000, 3000, 2950, 2900, 2880, 2880], None),  # a cold night
        ([2250, 2250, 2250, 2250, 2250, 3100], None),  # a new battery
    ],
)
def test_a_supply_that_is_low_or_falling_is_a_finding_before_the_node_dies(supply_mv, words):
    found = blamed([], [report(9, 3600 * hour, mv) for hour, mv in enumerate(supply_mv)])
    assert [(one.kind, words in one.text) for one in found] == [("low_supply", True)] * bool(words)


@pytest.mark.filterwarnings("error")
def test_any_records_and_reports_give_findings_that_fit_json():
    net = replace(network(), secrets=replace(network().secrets, revocations={3: 1}))
    for seed in range(20):
        rng = random.Random(seed)
        share, kept = rng.choice([0.1, 1]), rng.choice([0.005, 0.1, 0.9])

        def odd(one, rng=rng, share=share):
            changes = (
                {"time": rng.choice([None, 0.0, -5.0, 4e9, rng.uniform(0, 900)])},
                {"seq": rng.choice([0, 2**40 - 1, rng.randrange(10**6)])},
                {"seal": "bad"},
                {"seal": "replay", "duplicate": True},
                {"path": None, "status": rng.choice(["inconsistent", "undecided"])},
                {"path": (one.source, 254, 0), "hops": 2},
                {"source": 200, "path": (200, 0), "hops": 1},
                {"rsu": "north"},
            )
            return replace(one, **rng.choice(changes)) if rng.random() < share else one

        records = [odd(one) for one in day(turns=30) if rng.random() < kept]
        reports = []
        for _ in range(rng.choice([0, 3, 60])):
            counts = {name: rng.randrange(300) for name in ("sent", "app_error", "hop_limit")}
            one = report(rng.randrange(1, 8), rng.randrange(900), rng.randrange(4000), **counts)
            reports.append(
                replace(one, record=odd(one.record), uptime_s=rng.choice([None, 0, one.uptime_s]))
            )
        log = PacketLog()
        log.add(records, net)
        outages = [Outage(100), Outage(5, 50, "north")][: rng.randrange(3)]
        for found in findings(log.packets(), net, reports, outages):
            json.dumps(found.to_json(), allow_nan=False)
