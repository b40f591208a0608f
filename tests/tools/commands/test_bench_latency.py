import csv
from statistics import median

import pytest
from cli import json_lines, ncee, refusal

from rsu_decoder.common.progress import silent
from rsu_decoder.network.settings import Settings
from testbed.benches import latency
from testbed.sim.api import Scenario

BENCH = ("bench", "latency")


def bench(schemes, hops=4, packets=120):
    networks = latency.networks(Settings(15, hops), schemes, seed=0)
    scenario = Scenario(settle_s=20, payload_bytes=8)
    return latency.LatencyBench(networks, latency.line(hops), scenario, packets)


def test_ncee_is_quicker_than_chain_and_bloom_from_three_hops_on():
    rows = bench(["ncee", "chain", "bloom"]).by_hops(silent)
    assert {row["delivery"] for row in rows} == {1}
    for hops in (3, 4):
        # Without the random parts, which would take thousands of packets to average out.
        ncee, chain, bloom = (
            row["processing_ms"] + row["frames_ms"] + row["serial_line_ms"]
            for row in rows
            if row["hops"] == hops
        )
        assert ncee < chain < bloom


def test_the_load_rises_until_the_line_saturates():
    on_a_line = bench(["list"], hops=3, packets=40)
    rows = on_a_line.by_load([], on_a_line.by_hops(silent), silent)
    first, *_, before_last, last = rows
    assert first["delivery"] == 1
    assert before_last["delivery"] >= latency.SATURATED > last["delivery"]
    assert last["median_ms"] > 2 * first["median_ms"]
    assert last["sent"] == pytest.approx(5 * last["load"], rel=0.1)


def test_a_users_links_give_tables_files_and_a_plot(tmp_path):
    (tmp_path / "links").write_text("gate a 0.9\na b 0.6\nb c 0.9\n")
    flags = "--links", "links", "--root", "gate", "--undirected", "--nodes", 4, "--max-hops", 3
    done = ncee(*BENCH, *flags, "--packets", 40, "--load", 20, "--out", "out", cwd=tmp_path)
    assert "the times are modelled" in done.stdout
    rows, packets = (
        list(csv.DictReader((tmp_path / "out" / name).read_text().splitlines()))
        for name in ("latency.csv", "latency-packets.csv")
    )
    assert {row["scheme"] for row in rows} == {"ncee", "bloom", "list", "chain"}
    longest = next(row for row in rows if (row["scheme"], row["hops"]) == ("chain", "3"))
    own = [p for p in packets if (p["scheme"], p["load"], p["path"]) == ("chain", "4.0", "3 2 1 0")]
    assert float(longest["median_ms"]) == pytest.approx(
        median(float(p["latency_ms"]) for p in own), abs=0.001
    )
    assert (tmp_path / "out/latency.png").stat().st_size > 10_000


def test_a_trace_is_run_no_further_than_its_end(tmp_path):
    (tmp_path / "car").write_text('$node_(0) set X_ 9\n$ns_ at 50 "$node_(0) setdest 8 0 1"\n')
    flags = "--mobility", tmp_path / "car", "--rsu", "0,0", "--scheme", "chain", "--load", 10
    *_, loaded = json_lines(*BENCH, *flags, "--range", 50, "--json")
    assert (loaded["sent"], loaded["modelled"]) == (pytest.approx(400, rel=0.15), True)
    said = ncee(*BENCH, *flags, "--range", 5, status=2).stderr
    assert "no packet arrived: no vehicle comes nearer" in said


@pytest.mark.parametrize(
    ("flags", "cause"), [("--root a", "--root is for --links"), ("--payload 99", "lower --payload")]
)
def test_a_mistake_is_one_line(flags, cause):
    assert cause in refusal(*BENCH, *flags.split())
