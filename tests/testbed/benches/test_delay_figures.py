import csv
import inspect
import itertools
import json
import os
import signal
import time
from statistics import fmean

import pytest
from cli import json_lines, ncee, refusal, running
from hypothesis import example, given
from hypothesis import strategies as st
from ncee_tools.diagnosis.selftest import WORKLOAD_INSTRUCTIONS
from rig import TICKS, Rig, network
from scipy.stats import binom

from node_firmware import selftest, wire
from node_firmware.probe import TIME_STEP, Prober
from rsu_decoder.firmware_image.compiler import strip_source
from rsu_decoder.network.network import Network
from rsu_decoder.schemes.ncee import Ncee
from testbed.air import virtual_address
from testbed.benches.delay.contenders import Contender, contenders, paper_network
from testbed.benches.delay.probes import Probes
from testbed.benches.delay.samples import summarise
from testbed.interpreters.child import find_micropython
from testbed.interpreters.wasm import run_wasm
from testbed.step_cost import step_cost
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
    assert plain < ours["step_instructions"]
    assert ours["relay_instructions"] <= 27_000
    assert rows["chain", "sha256", None]["embed_instructions"] <= 21_000
    assert ours["added_us"] == pytest.approx((ours["step_instructions"] - plain) / 50 + 96, abs=0.1)
    source, sealed = ours["source_instructions"], rows["ncee", "source-seal", None]
    assert 0 < sealed["source_instructions"] - source <= 21_000
    for contender in contenders(paper_network())[1:]:
        row = rows[tuple(contender.names[key] for key in ("scheme", "variant", "hashes"))]
        steps = step_cost(contender.applied_to(paper_network()).settings, 8).steps
        assert steps[0] == pytest.approx(row["source_instructions"], rel=0.05)
        assert fmean(steps[1:]) == pytest.approx(row["relay_instructions"], rel=0.05)
        if contender.seal == "off":
            forecast = contender.scheme.embed_instructions(15, 4)
            assert forecast == pytest.approx(row["embed_instructions"], rel=0.1)


def test_the_sweep_shows_ncee_ahead_at_other_sizes_as_the_forecast_says(tmp_path):
    flags = "--sweep", "6/5,30/4,12/9", "--rounds", 1, "--speed", 25, "--out", tmp_path
    rows = json_lines("bench", "delay", *flags, "--json")
    blooms = [row for row in rows if row["scheme"] == "bloom"]
    assert [row["variant"] for row in blooms].count("as-init") == 3
    one_hash = next(row["embed_instructions"] for row in blooms if row["hashes"] == 1)
    for row in (row for row in rows if row["scheme"] == "ncee"):
        assert (3 if row["symbols"] <= 16 else 2) * row["embed_instructions"] <= one_hash
        assert (row["embed_alloc_bytes"], row["speed"]) == (0, 25)
        forecast = Ncee(row["symbols"]).embed_instructions(row["nodes"], row["hops"])
        assert forecast == pytest.approx(row["embed_instructions"], rel=0.15)
    assert (tmp_path / "delay-sweep.png").stat().st_size > 10_000


def test_the_doctors_workload_takes_the_instructions_that_it_counts_on():
    source = strip_source(inspect.getsource(selftest.workload_us).encode()).decode()
    assert int(run_wasm(source + "print(workload_us())", {})) == pytest.approx(
        WORKLOAD_INSTRUCTIONS, rel=0.02
    )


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
