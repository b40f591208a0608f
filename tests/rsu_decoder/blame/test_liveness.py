"""When a node counts as silent, live and from a database."""

import random
from dataclasses import replace

from rig import network
from roadside import record

from rsu_decoder.blame.live import RecentFindings
from rsu_decoder.blame.liveness import Liveness
from rsu_decoder.blame.stored import stored_liveness
from rsu_decoder.common.clock import Clock
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.query import Outage
from rsu_decoder.store.store import Store

NET = network(scheme="list")


def readings(times, path=(3, 0)):
    return [record(path, time=float(time), seq=seq) for seq, time in enumerate(times)]


def reports(times, app_mark=None):
    return [Report(one, 0, 0, 0, 0, 0, {}, app_mark=app_mark) for one in readings(times)]


def heard(records=(), told=(), net=NET, expected=()):
    liveness = Liveness(net, 0, expected)
    liveness.add(records, told)
    return liveness


def test_a_node_with_the_default_application_is_silent_after_six_readings():
    liveness = heard(readings([0, 10, 20]))
    assert liveness.status(3, 79) == ("alive", 20, 10, 60)
    assert liveness.status(3, 81).state == "silent"


def test_a_node_that_dies_before_its_first_reading_is_silent_as_soon():
    assert heard((), reports([5])).status(3, 70).state == "silent"
    assert heard((), reports([5, 305])).status(3, 400).state == "alive"  # it sends no readings


def test_a_leaf_goes_by_its_own_pace():
    liveness = heard(readings(range(0, 3601, 600)), net=network(leaves=(3,), report_s=0))
    assert liveness.status(3, 7100) == ("alive", 3600, 600, 3600)
    assert liveness.status(3, 7300).state == "silent"


def test_readings_that_were_held_and_came_late_keep_the_pace():
    assert heard(readings([*range(0, 100, 10), 131, 131, 131, 131, 140])).status(3, 0).limit_s == 60


def test_a_node_with_no_pace_goes_by_its_reports_and_without_any_is_never_silent():
    rng = random.Random(1)
    times = sorted(rng.uniform(0, 900) for _ in range(15))
    assert heard(readings(times), reports([0, 300, 600])).status(3, 0)[2:] == (300, 960)
    assert heard(readings(times)).status(3, 10**6)[::3] == ("alive", None)
    assert heard(readings([5]), reports([0], app_mark=7)).status(3, 0).limit_s == 960


def test_a_radio_that_reports_more_slowly_than_the_folder_says_goes_by_its_own_period():
    assert heard((), reports([0, 1000, 2000])).status(3, 0).interval_s == 1000


def test_a_long_burst_is_no_pace_once_a_pause_has_been_seen():
    bursts = [start + second for start in (0, 500) for second in range(20)]
    assert heard(readings(bursts)).status(3, 1400).state == "alive"


def test_relaying_shows_that_a_node_lives():
    liveness = heard(readings([0, 10]) + readings([500], (4, 3, 0)))
    assert liveness.status(3, 510)[:2] == ("alive", 500)


def test_outages_and_steps_of_the_clock_do_not_count():
    liveness = heard(readings([0, 10]))
    liveness.outages = [Outage(20, 1000), Outage(500, 1020), Outage(0, 5000, "another RSU")]
    assert [liveness.status(3, now).state for now in (1060, 1080)] == ["alive", "silent"]
    liveness = heard(readings([0, 10]))
    liveness.shift(3600)
    liveness.add([record((3, 0), time=3620.0, seq=2)])
    assert liveness.status(3, 3670) == ("alive", 3620, 10, 60)


def test_only_a_flashed_or_simulated_node_is_missed_if_it_is_never_heard():
    liveness = heard(net=replace(NET, addresses={1: bytes(8)}), expected=[2])
    assert [liveness.status(node, 30).state for node in (1, 2, 3)] == ["awaited"] * 2 + ["spare"]
    assert [liveness.status(node, 90).state for node in (1, 2, 3)] == ["silent"] * 2 + ["spare"]


def test_a_revoked_node_is_not_missed_until_it_has_come_back():
    net = replace(NET, secrets=replace(NET.secrets, revocations={3: 1}, revoked_at={3: 15}))
    assert heard(readings([0, 10, 20]), net=net).status(3, 9000).state == "revoked"
    assert heard(readings([5000, 5010]), net=net).status(3, 9000).state == "silent"


def test_silent_s_overrules_the_rhythm():
    for silent_s, state in ((5, "silent"), (0, "alive")):
        settings = replace(NET.settings, rsu=replace(NET.settings.rsu, silent_s=silent_s))
        liveness = heard(readings([0, 10]), net=replace(NET, settings=settings))
        assert liveness.status(3, 20 if silent_s else 10**6).state == state


def test_routes_that_keep_changing_mean_that_nodes_move():
    steady = readings(range(200), (3, 1, 0))
    assert not heard(steady).is_moving
    assert heard([replace(one, path=(3, 1 + one.seq // 3 % 2, 0)) for one in steady]).is_moving


def test_a_node_that_fell_silent_long_ago_is_silent_at_once_after_a_restart(tmp_path):
    store = Store(tmp_path / "records.db")
    store.add(readings([0, 10, 20]) + readings(range(0, 20_000, 10), (4, 0)))
    store.close()
    recent = RecentFindings(NET, Clock(lambda: 20_000.0), tmp_path / "records.db")
    recent.recall()
    for liveness in (recent.liveness, stored_liveness(tmp_path / "records.db", NET, 20_000)):
        assert liveness.status(3, 20_000)[:2] == ("silent", 20)
        assert liveness.status(4, 20_000).state == "alive"


def test_recent_findings_cover_more_packets_once_the_network_has_grown(tmp_path):
    small, large = network(nodes=4, scheme="list"), network(nodes=60, scheme="list", id_bits=6)
    recent = RecentFindings(small, Clock(lambda: 3000.0), tmp_path / "none.db")
    recent.network = large
    paths = [(node, 1 + node % 2, 0) for node in range(3, 13)]
    for turn in range(300):
        kept = [path for path in paths if path[1] == 2 or (turn + path[0]) % 3]
        recent.add([record(p, seq=turn, time=10.0 * turn + p[0] / 2) for p in kept], ())
    (found,) = recent.look()
    assert (found.nodes[0], found.carried > 1400) == (1, True)
    assert recent.look() is None
