"""The simulator from Python: its times, its account of losses, and the hardware under a node."""

import math
from dataclasses import replace
from itertools import pairwise, product

import pytest

from rsu_decoder.common.errors import InputError
from rsu_decoder.serial_api.frames import at_frame
from testbed import air
from testbed.interpreters.child import find_micropython
from testbed.sim.api import (
    Attack,
    DaemonStop,
    LinkTable,
    Power,
    RadioModel,
    Scenario,
    make_network,
    open_world,
    simulate,
)
from testbed.sim.tally import CAUSES, PARTS, Trail
from testbed.traffic import Traffic

NET = make_network(12, 4, "list", 1)
SHORT = Scenario(duration_s=40, settle_s=20, interval_s=2)
INTERPRETERS = [None, *filter(None, [find_micropython()])]


def both_ways(pairs, pdr=1.0):
    return LinkTable({link: pdr for a, b in pairs for link in ((a, b), (b, a))})


def line(hops):
    return both_ways(pairwise(range(hops + 1)))


def run(topology, network=NET, **changes):
    return simulate(network, topology, replace(SHORT, **changes))


def with_leaf(leaf):
    node = replace(NET.settings.node, leaves=(leaf,))
    return replace(NET, settings=replace(NET.settings, node=node))


def test_a_packets_delay_is_that_of_its_frames_where_nothing_else_takes_time():
    free = {"cpu_speed": math.inf, "rsu_baud": 10**7, "adapter_ms": 0, "at_settings": {"RN": 0}}
    result = run(line(3), sources=[3], payload_bytes=8, **free)
    sizes = [len(result.records[0].packet) - NET.shared_config.field_bytes(3)] * 3
    sizes = [size + field for size, field in zip(sizes, NET.shared_config.field_sizes)]  # noqa: B905
    floor_ms = sum(map(air.hop_us, sizes)) / 1000
    latency = result.summary["latency_ms"]
    assert latency["air_floor"] == pytest.approx(floor_ms)
    # The host need not wait for the last acknowledgement, and the serial line takes 0.04 ms.
    assert latency["median"] == pytest.approx(floor_ms - air.ACK_US / 1000 + 0.04, abs=0.01)


def test_each_figure_of_the_model_moves_its_own_part_of_the_delay():
    def parts(**changes):
        result = run(line(3), sources=[3], interval_s=0.2, **changes)
        for row in result.packets:
            assert row["latency_ms"] == pytest.approx(sum(row[f"{part}_ms"] for part in PARTS))
            assert row["waiting_ms"] >= 0 <= row["backoff_and_retries_ms"]
        return result.summary["latency_parts_ms"]

    usual, slow = parts(), parts(cpu_speed=25, rsu_baud=115200, adapter_ms=16)
    assert slow["processing"] == pytest.approx(2 * usual["processing"], rel=0.01)
    assert slow["serial_line"] == pytest.approx(8 * usual["serial_line"], rel=0.05)
    assert 5 < slow["adapter"] < 11
    assert slow["frames"] == pytest.approx(usual["frames"], rel=0.01)


STAR = both_ways((0, node) for node in range(1, 12))
FAN = both_ways([(0, 1), *((1, node) for node in range(2, 12))])
BURST = {"duration_s": 20.5, "interval_s": 0.02}


@pytest.mark.parametrize(
    ("cause", "place", "topology", "changes"),
    [
        ("collision", None, STAR, BURST | {"radio": RadioModel("harsh", "silent")}),
        ("serial_buffer", 0, STAR, BURST | {"rsu_baud": 9600}),
        ("receive_queue", 1, FAN, BURST | {"radio": RadioModel("ideal")}),
        ("daemon_stopped", 0, line(1), {"daemon_stops": [DaemonStop(25, 5, clean=False)]}),
        ("attack", 1, line(2), {"attackers": {1: Attack("drop")}}),
        ("no_route", 2, LinkTable({(0, 1): 1, (1, 0): 1, (1, 2): 1}), {}),
    ],
)
def test_every_packet_is_delivered_or_lost_at_a_named_place(cause, place, topology, changes):
    summary, packets, *_ = run(topology, **changes)
    assert summary["lost"].keys() <= CAUSES.keys()
    assert summary["delivered"] + sum(summary["lost"].values()) == summary["sent"] == len(packets)
    lost = [row for row in packets if row["lost"] == cause]
    assert len(lost) == summary["lost"][cause] > 0
    assert all(row["latency_ms"] is None for row in lost)
    assert place is None or {row["lost_at"] for row in lost} == {place}


def test_one_channel_carries_only_so_much():
    desk = both_ways((a, b) for a, b in product(range(12), repeat=2) if a < b)
    load = {"duration_s": 20.5, "interval_s": 0.01}
    shared, ideal = (
        [row for row in run(desk, radio=RadioModel(channel), **load).packets if not row["lost"]]
        for channel in ("capture", "ideal")
    )
    last_s = max(row["sent_s"] + row["latency_ms"] / 1000 for row in shared)
    assert len(shared) / (last_s - 20) < 1e6 / air.hop_us(15) < len(ideal) / 0.5


def test_copies_of_one_packet_that_meet_at_a_relay_keep_their_own_paths():
    """The plain list cannot be wrong, so a wrong path would be the simulator's own mistake."""
    first, again = Traffic(NET), Traffic(NET)
    copies = [first.send((5, 2, 1)), first.send((5, 2, 1)), again.send((5, 3, 1))]
    scenario = replace(SHORT, sources=[], daemon_stops=[DaemonStop(20, 5)])  # so the relay waits
    with open_world(NET, both_ways([(0, 1), (1, 2), (1, 3)]), scenario) as (world, _):
        medium = world.medium
        for second, (path, packet) in enumerate(copies, 22):
            medium.send(path[1], medium.addresses[1], packet, second * 10**6, Trail(path[:-1]))
        world.play()
        summary = world.summary()
    assert (summary["recovered"], summary["duplicates"], summary["wrong"]) == (3, 1, 0)


def test_a_clean_stop_of_the_daemon_is_an_outage_that_loses_nothing():
    result = run(line(2), duration_s=50, interval_s=5, daemon_stops=[DaemonStop(25, 15)])
    ((start_s, end_s),) = result.outages
    assert 25 < start_s < 28 and end_s == 40
    assert not [record for record in result.records if start_s < record.time < end_s]
    assert result.summary["delivered"] == result.summary["sent"] == 12


APP = """\
import machine, uos, utime
calls = []
def setup(node):
    if "kept" not in uos.listdir():
        with open("kept", "w") as file:
            file.write("first boot")
    def tick():
        calls.append(1)
        start = utime.ticks_ms()
        while utime.ticks_diff(utime.ticks_ms(), start) < 2:
            pass
        node.send("%s %d %d" % (open("kept").read(), len(calls), machine.reset_cause()))
        if len(calls) == 2:
            1 // 0
        if len(calls) == 3:
            machine.reset()
    node.every(4000, tick)
"""


@pytest.mark.parametrize("micropython", INTERPRETERS)
def test_a_reset_keeps_the_files_and_forgets_the_rest(micropython):
    result = run(line(1), apps={1: APP}, micropython=micropython)
    sent = [record.payload.decode() for record in result.records]
    assert sent[:5] == [f"first boot {end}" for end in ("1 3", "2 3", "3 3", "1 1", "2 1")]
    (error,) = result.summary["errors"]
    assert (error["file"], error["line"], error["nodes"]) == ("ncee_app.py", 14, [1])
    assert error["error"].startswith("ZeroDivisionError")
    assert result.summary["delivered"] == len(result.records)


def test_the_watchdog_resets_an_application_that_never_returns_whatever_it_catches():
    app = "import utime\ndef setup(node):\n while 1:\n  try: utime.sleep(1)\n  except: pass"
    with open_world(NET, line(1), replace(SHORT, apps={1: app})) as (world, _):
        world.run(59)
        assert world.nodes[1].boots == 1
        world.run(62)
        assert world.nodes[1].boots == 2


@pytest.mark.parametrize("micropython", INTERPRETERS)
def test_an_endless_computation_ends_the_run_with_its_cause(micropython, monkeypatch):
    monkeypatch.setattr("testbed.sim.world.MAX_COMPUTING_S", 1)
    with pytest.raises(InputError, match="node 1 computes without end"):
        run(line(1), apps={1: "def setup(node):\n while 1: pass"}, micropython=micropython)


def test_a_power_cut_in_a_write_restarts_the_node_with_the_file_unfinished():
    app = "def setup(node):\n with open('new', 'w') as file: file.write('x' * 600)"
    with open_world(NET, line(1), replace(SHORT, apps={1: app})) as (world, _):
        node = world.nodes[1]
        node.files.changes_until_power_cut = 1
        while node.files.changes_until_power_cut is not None:
            world.run(world.now_s + 0.001)
        assert len(node.files.files.get("new", b"")) < 600
        world.run(5)
        assert node.boots == 2


def test_a_node_and_an_rsu_can_change_channel_while_they_run():
    app = (
        "import xbee\ndef setup(node):\n"
        " xbee.atcmd('CH', 20); xbee.atcmd('AC'); node.every(1000, lambda: node.send('x'))"
    )
    with open_world(NET, line(1), replace(SHORT, apps={1: app})) as (world, host):
        world.run(10)
        assert not host.records
        world.rsus[0].write(at_frame("CH", 2, value=bytes([20])))
        world.run(20)
        assert host.records


@pytest.mark.parametrize("ticks_count_sleep", [False, True])
def test_a_sleeping_leaf_is_deaf_and_its_battery_follows_from_its_currents(ticks_count_sleep):
    power = Power(ticks_count_sleep=ticks_count_sleep, battery_mah=1000, sleep_ua=10)
    scenario = Scenario(duration_s=660, interval_s=60, power=power)
    with open_world(with_leaf(2), line(2), scenario) as (world, _):
        deaf = []
        for time_s in range(60, 660):
            world.at(time_s, lambda: deaf.append(not world.nodes[2].radio.is_on))
        world.play()
        summary = world.summary()
    assert (summary["delivered"], summary["sent"], world.nodes[2].boots) == (20, 20, 1)
    awake = summary["awake_share"][2]
    assert 0 < awake < 0.01 and summary["awake_share"][1] == 1
    assert sum(deaf) / len(deaf) == pytest.approx(1 - awake, abs=0.01)
    assert summary["battery_days"] == {2: pytest.approx(1000 / (17 * awake + 0.01) / 24, rel=0.1)}


def test_a_falling_pin_wakes_a_leaf_at_once(tmp_path):
    (tmp_path / "sensors.toml").write_text("[2]\nD8 = [[0, 1], [100.5, 0], [100.6, 1]]\n")
    app = "def setup(node): node.every(86400000, lambda: node.send('x'))"
    network = replace(with_leaf(2), folder=tmp_path)
    result = run(line(2), network, duration_s=110, apps={2: app}, sources=[2])
    assert [round(row["sent_s"], 1) for row in result.packets if not row["lost"]] == [100.5]


def test_every_try_and_acknowledgement_is_shown_in_order():
    frames = []
    result = simulate(NET, line(2), SHORT, on_air=frames.append)
    assert [frame.time_us for frame in frames] == sorted(frame.time_us for frame in frames)
    assert {record.packet for record in result.records} <= {frame.payload for frame in frames}
    assert sum(frame.payload is None for frame in frames) >= result.summary["data_frames"]


@pytest.mark.parametrize(
    ("changes", "why"),
    [
        ({"duration_s": 10}, "ends before sending starts"),
        ({"interval_s": 80000}, "shorten the interval"),
        ({"apps": {1: "def setup(node): pass"}}, "no application called node.send"),
        ({"apps": {1: "import numpy"}}, "raised an exception"),
        ({"off": [(0, 1)]}, "every RSU was switched off"),
        ({"daemon_stops": [DaemonStop(19, 99, clean=False)]}, CAUSES["daemon_stopped"]),
    ],
)
def test_a_run_that_delivers_nothing_says_why(changes, why):
    assert why in run(line(1), **changes).summary["why_none"]


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"off": [(7, 1)]}, "off has node 7"),
        ({"attackers": {1: Attack("dropp")}}, "one of skip"),
        ({"topology": LinkTable({(0, 1): 90})}, "a chance from 0 to 1"),
        ({"topology": {(0, 1): 1}}, "must be a LinkTable"),
        ({"network": "net"}, "make_network"),
        ({"interval_s": 0}, "interval_s is 0"),
        ({"payload_bytes": 200}, "payload_bytes is 200"),
        ({"at_settings": {"RN": 99}}, "ATRN"),
        ({"paths": [(1,)]}, "to 0, the RSU"),
    ],
)
def test_a_scenario_that_cannot_be_is_refused(changes, fault):
    with pytest.raises(InputError, match=fault):
        run(**{"topology": line(1)} | changes)


def test_a_network_in_memory_takes_its_schemes_sizes():
    settings = make_network(5, 3, symbols=12, seal="path").settings
    assert (settings.scheme.symbols, settings.seal) == (12, "path")
    for sizes in ({"symbols": 0}, {"bits": 8}):
        with pytest.raises(InputError, match="symbols"):
            make_network(5, 3, **sizes)
