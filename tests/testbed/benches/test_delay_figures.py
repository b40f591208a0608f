import csv
import itertools
import json
import os
import signal
import time

import pytest
from cli import json_lines, ncee, refusal, running
from hypothesis import example, given
from hypothesis import strategies as st
from rig import TICKS, Rig, network
from scipy.stats import binom

from node_firmware import wire
from node_firmware.probe import TIME_STEP, Prober
from rsu_decoder.network.network import Network
from rsu_decoder.schemes.ncee import Ncee
from testbed.air import virtual_address
from testbed.benches.delay.contenders import Contender
from testbed.benches.delay.probes import Probes
from testbed.benches.delay.samples import summarise
from testbed.interpreters.child import find_micropython
from testbed.virtual_xbee.serve import serve_radios

needs_micropython = pytest.mark.skipif(not find_micropython(), reason="no micropython")


def by_setting(rows):
    return {(row["scheme"], row["variant"], row["hashes"]): row for row in rows}


@pytest.mark.parametrize("count", [6, 30, 100, 1001])
def test_the_interval_covers_the_median_as_scipys_binomial_says(count):
    summary = summarise(range(count))
    missed = 2 * binom.cdf(summary.low, count, 0.5)
    assert 0.005 < missed <= 0.05
    assert summary.low + summary.high == count - 1 == 2 * summary.median


def test_instruction_counts_keep_ncee_ahead_and_free_of_allocation():
    rows = by_setting(json_lines("bench", "delay", "--target", "wasm32", "--rounds", 1, "--json"))
    ours = rows["ncee", "paper", None]
    for variant, hashes, factor in [("paper", 1, 3), ("paper", 4, 10), ("one-digest", 4, 4)]:
        bloom = rows["bloom", variant, hashes]
        assert bloom["embed_instructions"] >= factor * ours["embed_instructions"] > 0
        assert bloom["embed_alloc_bytes"] > 0
    assert ours["embed_alloc_bytes"] == 0
    plain = rows["none", "forward-only", None]["step_instructions"]
    assert plain < ours["step_instructions"] <= 1.5 * plain


@needs_micropython
def test_a_run_writes_a_table_files_and_plots(tmp_path):
    ncee("init", tmp_path / "net", "--nodes", 6, "--max-hops", 3, "--symbols", 16)
    done = ncee("bench", "delay", tmp_path / "net", "--rounds", 1, "--out", tmp_path)
    assert "not a radio" in done.stdout.splitlines()[0]
    rows = json.loads((tmp_path / "delay-micropython.json").read_text())
    table = list(csv.DictReader((tmp_path / "delay-micropython.csv").read_text().splitlines()))
    assert [float(row["embed_us"]) for row in table] == [row["embed_us"] for row in rows]
    assert by_setting(rows)["ncee", "paper", None]["embed_alloc_bytes"] == 0
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_a_run_inside_webassembly_and_keeps_its_samples(tmp_path):
    flags = ["--target", "wasm32", "--rounds", "999", "--out", tmp_path]
    with running("bench", "delay", *flags) as process:
        while process.poll() is None and not any(f.stat().st_size for f in tmp_path.iterdir()):
            time.sleep(0.05)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert (process.returncode, "KeyboardInterrupt" in errors) == (130, False)
    assert json.loads((tmp_path / "delay-wasm32.json").read_text())


def test_the_hardware_target_works_through_a_serial_port(tmp_path):
    ncee("init", tmp_path / "net", "--nodes", 3, "--max-hops", 2, "--symbols", 10)
    net = Network.open(tmp_path / "net")
    for node in range(3):
        net = net.with_address(node, virtual_address(node))
    with serve_radios(net, blank=False, micropython=find_micropython(), bench=True) as ports:
        options = "--target", "hardware", "--port", ports[0], "--rounds", 1, "--json"
        rows = json_lines("bench", "delay", net.folder, *options)
    assert {row["target"] for row in rows} == {"hardware"}
    assert sum("hop_us" in row and "embed_us" in row for row in rows) >= 18
    assert len(list(net.folder.glob("delay-hardware-samples-*.jsonl"))) == 1


@pytest.mark.parametrize("start_us", range(TICKS - 8, TICKS, 2))
def test_a_relays_time_is_right_across_the_wrap(start_us):
    net = network(15, 4, symbols=10)
    rig, probes, ticks = Rig(net, 1, parent=0), Probes(net), itertools.count(start_us, 7)
    rig.ticks_us = lambda: next(ticks) % TICKS
    rig.node.on_other = Prober(rig.config, rig.node.transmit, rig, bytes).obey
    rig.hear(probes.introduction(wire.RSU, b""))
    rig.hear(probes.along((1, 0), Contender(Ncee(10)), TIME_STEP))
    assert probes.read(rig.sent[-1][1])[:2] == ((1, 0), [7])


@given(st.binary(max_size=60))
@example(b"\x8a")  # found by atheris
def test_a_broken_probe_does_not_stop_a_bench_node(rest):
    net = network(15, 4, symbols=10)
    rig, hello = Rig(net, 1, parent=0), Probes(net).introduction(wire.RSU, b"")
    rig.node.on_other = Prober(rig.config, rig.node.transmit, rig, bytes).obey
    for packet in (hello, hello[: wire.SOURCE_AT] + rest, hello):
        rig.hear(packet)
    assert rig.sent[-1] == (0, hello)


def test_an_ordinary_build_ignores_probes():
    net = network()
    rig = Rig(net, 1, parent=0)
    rig.hear(Probes(net).introduction(wire.RSU, b""))
    assert (rig.sent, rig.node.counters()["foreign"]) == ([], 1)


def test_mistakes_name_their_fix(tmp_path):
    ncee("init", tmp_path, "--nodes", 4, "--max-hops", 3, "--scheme", "list")
    assert "--scheme ncee" in refusal("bench", "delay", tmp_path)
    ncee("init", tmp_path / "full", "--nodes", 5, "--max-hops", 4, "--symbols", 213)
    assert "fewer hops or symbols" in refusal("bench", "delay", tmp_path / "full")
    assert "NET" in refusal("bench", "delay", "--target", "hardware")
    assert "--target hardware" in refusal("bench", "delay", "--port", "x")
