import csv
import json
import os
import random
from itertools import pairwise, product
from statistics import median

import pytest
from cli import json_lines, ncee, refusal

from rsu_decoder.common.files import process_lock
from rsu_decoder.network.network import Network
from testbed.interpreters.child import find_micropython
from testbed.sim.attacks import ATTACKS

posix = pytest.mark.skipif(os.name != "posix", reason="needs a pty")


def init(folder, *flags, nodes=8, max_hops=4):
    ncee("init", folder / "net", "--nodes", nodes, "--max-hops", max_hops, "--seed", 1, *flags)
    return folder / "net"


def write(folder, name, lines):
    (folder / name).write_text("\n".join(lines))
    return folder / name


def path_file(folder, paths):
    return write(folder, "paths.txt", (" ".join(map(str, path)) for path in paths))


def ladder(folder):
    """Two relays at each of three depths, and a node that hears the RSU but is not heard."""
    rings = [(0,), (1, 2), (3, 4), (5, 6), (7,)]
    pairs = [pair for rungs in pairwise(rings) for pair in product(*rungs)]
    rows = [f"{a},{b},0.8" for pair in pairs for a, b in (pair, pair[::-1])]
    return write(folder, "links.csv", ["src,dst,pdr", "0,5,1", *rows])


def tally(net, *flags):
    ncee("sim", net, *flags, "--quiet", "--summary", net.parent / "summary.json")
    return json.loads((net.parent / "summary.json").read_text())


@pytest.mark.parametrize("scheme", ["ncee", "bloom", "list"])
def test_paths_come_back_in_order_and_again_from_the_capture(tmp_path, scheme):
    rng = random.Random(1)
    paths = [[*rng.sample(range(1, 8), rng.randint(1, 4)), 0] for _ in range(60)]
    net, capture = init(tmp_path, "--scheme", scheme), tmp_path / "run.bin"
    done = ncee("sim", net, "--paths", path_file(tmp_path, paths), "--json", "--capture", capture)
    assert [json.loads(line)["path"] for line in done.stdout.splitlines()] == paths
    assert "60 of 60 (100.00%), 0 wrong" in done.stderr
    assert ("MicroPython" if find_micropython() else "CPython") in done.stderr
    assert [record["path"] for record in json_lines("decode", net, capture, "--json")] == paths
    assert not (net / "records.db").exists()


def test_a_packet_that_is_long_on_its_way_is_waited_for(tmp_path):
    net = init(tmp_path, "--scheme", "list", nodes=32, max_hops=31)
    paths = path_file(tmp_path, [range(31, -1, -1), (*range(1, 32), 0)] * 5)
    summary = tally(net, "--paths", paths, "--interpreter", "cpython")
    assert (summary["delivered"], summary["recovered"]) == (10, 10)


def test_packets_with_the_same_payload_are_each_counted(tmp_path):
    net = init(tmp_path, "--symbols", 213)  # leaves one byte
    summary = tally(net, "--paths", path_file(tmp_path, [(1, 0)] * 60), "--interpreter", "cpython")
    assert (summary["sent"], summary["delivered"]) == (60, 60)


def test_the_tally_catches_an_algorithm_that_errs(tmp_path):
    paths = path_file(tmp_path, [(a, b, 7, 1, 0) for a, b in product((2, 3, 4), (5, 6))])
    summary = tally(init(tmp_path, "--symbols", 7), "--paths", paths, "--algorithm", "omp")
    assert summary["wrong"] + summary["unrecovered"] > 0
    assert summary["wrong"] + summary["unrecovered"] + summary["recovered"] == 6


def test_lost_frames_and_acknowledgements_never_give_a_wrong_path(tmp_path):
    paths = path_file(tmp_path, [(4, 3, 2, 1, 0)] * 80)
    flags = "--pdr", 0.4, "--interpreter", "cpython"
    summary = tally(init(tmp_path), "--paths", paths, *flags)
    assert summary["duplicates"] > 0 < summary["node_counters"]["repeated"]
    assert summary["recovered"] == summary["records"] == 80 + summary["duplicates"]


def test_routes_form_and_mend_when_the_busiest_relay_goes(tmp_path):
    net = init(tmp_path)
    flags = "--links", ladder(tmp_path), "--interpreter", "cpython"
    busiest = next(iter(tally(net, *flags)["relayed"]))
    summary = tally(net, *flags, "--off", f"{busiest}@120")
    assert summary["delivered_after_off"] >= 0.97 * summary["sent_after_off"] > 100
    assert summary["recovered"] == summary["records"]
    assert summary["control_frames"] > 0 == summary["honest_flagged"]


@pytest.mark.skipif(not find_micropython(), reason="no micropython")
def test_a_seed_repeats_exactly_in_either_interpreter(tmp_path):
    flags = init(tmp_path), "--links", ladder(tmp_path), "--duration", 100, "--json"
    first, second, other = (
        json_lines("sim", *flags, "--seed", seed, "--interpreter", interpreter)
        for seed, interpreter in [(3, "micropython"), (3, "cpython"), (4, "cpython")]
    )
    assert first == second != other


def test_a_vehicle_hands_over_from_the_rsu_to_a_relay(tmp_path):
    lines = ["$node_(0) set X_ 90", "$node_(1) set X_ 0", '$ns_ at 0 "$node_(1) setdest 180 0 2"']
    flags = "--range", 100, "--rsu", "-0.5,0", "--duration", 90, "--json"
    movement = write(tmp_path, "city.ns2", lines)
    records = json_lines("sim", init(tmp_path), "--mobility", movement, *flags)
    paths = [(r["path"], r["time"] < 50) for r in records if r["source"] == 2]
    assert len(paths) == 9
    assert all(path == ([2, 0] if is_in_range else [2, 1, 0]) for path, is_in_range in paths)
    small = init(tmp_path / "small", nodes=2, max_hops=1)
    assert "--nodes 3" in refusal("sim", small, "--mobility", movement, *flags)


@pytest.mark.parametrize("attack", [kind for kind in ATTACKS if kind != "drop"])
def test_a_path_seal_flags_every_attack_and_no_honest_packet(tmp_path, attack):
    paths = path_file(tmp_path, [(5, 3, 2, 1, 0), (6, 4, 3, 0), (6, 2, 0)] * 40)
    flags = "--paths", paths, "--attack", f"3:{attack}", "--interpreter", "cpython"
    summary = tally(init(tmp_path, "--seal", "path"), *flags)
    assert summary["tampered_flagged"] == summary["tampered"] >= 40
    assert summary["honest_flagged"] == 0 < summary["records"]


def test_without_a_path_seal_a_relay_can_frame_another(tmp_path):
    paths = path_file(tmp_path, [(5, 3, 2, 0)] * 10)
    summary = tally(init(tmp_path), "--paths", paths, "--attack", "3:rewrite")
    assert (summary["tampered"], summary["tampered_flagged"]) == (10, 0)
    assert (summary["tampered_wrong"], summary["tampered_unrecovered"]) == (10, 0)
    shown = ncee("sim", tmp_path / "net", "--paths", paths, "--attack", "3:rewrite").stdout
    assert "10: 10 with a false path, 0 with none" in shown


def test_revoke_replaces_one_key(tmp_path):
    net = init(tmp_path)
    assert "ncee flash" in ncee("revoke", net, "--node", 3).stdout
    assert json.loads((net / "secrets.json").read_text())["revocations"] == {"3": 1}
    assert "no node" in refusal("revoke", net, "--node", 0)
    assert "no seals" in refusal("revoke", init(tmp_path / "off", "--seal", "off"), "--node", 3)


def test_mistakes_name_their_fix(tmp_path):
    net, links = init(tmp_path), ladder(tmp_path)
    for flags, fix in [
        ((), "--paths, --links"),
        (("--paths", links, "--links", links), "--links does not go with --paths"),
        (("--links", links, "--assume", "speed=3"), "give one of cpu_speed"),
        (("--links", links, "--blank"), "--blank does not go"),
        (("--mobility", links), "--range"),
        (("--links", links, "--duration", 30), "lower --settle"),
        (("--links", links, "--off", "3@999"), "after the end"),
        (("--links", links, "--attack", "3:fly"), "skip, rewrite"),
        (("--links", links, "--duration", 600000, "--interval", 0.1), "the limit is"),
        (("--links", links, "--summary", net / "secrets.json"), "part of the network"),
        (("--links", links, "--capture", links), "give --capture a file of its own"),
        (("--links", links, "--summary", links), "give --summary a file of its own"),
        (("--links", links, "--attack", "3:skip", "--attack", "3:alter"), "two kinds"),
        (("--links", write(tmp_path, "two.csv", ["1,0,1"]), "--off", "3@99"), "not in the file"),
        (("--paths", path_file(tmp_path, [(1, 0)]), "--attack", "3:skip"), "not in the file"),
    ]:
        assert fix in refusal("sim", net, *flags)


def test_the_demo_shows_paths_and_a_tally():
    lines = ncee("demo").stdout.splitlines()
    assert max(line.count("→") for line in lines) == 4
    assert any(
        line.startswith("paths recovered") and "(100.00%), 0 wrong" in line for line in lines
    )
    assert any(line.startswith("finding 1") and " relay 4 loses " in line for line in lines)


def test_each_packet_gets_a_row_that_agrees_with_the_summary(tmp_path):
    flags = "--duration", 100, "--off", "7@80", "--interpreter", "cpython", "--hide-failures"
    rows_file = tmp_path / "packets.csv"
    summary = tally(init(tmp_path), "--links", ladder(tmp_path), *flags, "--packets", rows_file)
    rows = list(csv.DictReader(rows_file.open()))
    delays_ms = [float(row["latency_ms"]) for row in rows if not row["lost"]]
    assert (len(rows), len(delays_ms)) == (summary["sent"], summary["delivered"])
    latency = summary["latency_ms"]
    assert latency["median"] == pytest.approx(median(delays_ms), abs=0.001)
    assert latency["air_floor"] < latency["median"] < latency["p99"]
    assert summary["radio"] == {"channel": "capture", "transmit": "silent", "eagain": False}


def test_the_folders_application_runs_and_its_exception_has_a_file_and_a_line(tmp_path):
    net = init(tmp_path)
    source = ["def setup(node):", " def tick():", "  node.send('hi')", "  {}['\\x1b']"]
    write(net, "mine.py", [*source, " node.every(5000, tick)"])
    Network.open(net).with_app(2, net / "mine.py")
    links = write(tmp_path, "two.csv", ["1,0,1", "2,1,1"])
    shown = ncee("sim", net, "--links", links, "--undirected", "--duration", 70).stdout
    assert shown.count('2 → 1 → RSU  "hi"') == 14
    assert f"{net / 'mine.py'}, line 4: KeyError" in shown
    assert "(17 times, on node 2)" in shown and "\x1b" not in shown
    (net / "mine.py").unlink()
    assert "mine.py" in refusal("sim", net, "--links", links, "--undirected")
    assert json_lines("log", net, "--sim", "--json")  # a refused run keeps the last one's records


def test_a_second_simulation_on_one_folder_is_refused_and_a_later_one_replaces_the_records(
    tmp_path,
):
    net, paths = init(tmp_path), path_file(tmp_path, [(1, 0)])
    for _ in range(2):
        ncee("sim", net, "--paths", paths)
    with process_lock(net / ".sim-lock", ""):
        assert "another simulation is using" in refusal("sim", net, "--paths", paths)
    assert len(json_lines("log", net, "--sim", "--json")) == 1
