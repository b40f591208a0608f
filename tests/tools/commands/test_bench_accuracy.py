import csv
import os
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from cli import json_lines, ncee, refusal, running
from polling import wait_until
from scipy.io import loadmat

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.recovery.algorithms import GREEDY
from rsu_decoder.recovery.user_algorithm import UserRecoverer

BENCH = ("bench", "accuracy")
BEAM = f"{Path(__file__).parents[3] / 'examples/own_algorithm.py'}:beam"


def read_csv(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_every_figure_gets_a_table_a_csv_file_and_a_plot(tmp_path):
    done = ncee(*BENCH, "--packets", 2, "--jobs", 1, cwd=tmp_path)
    rows = {}
    for figure in ("greedy", "l1", "schemes", "cost", "speed"):
        assert (tmp_path / f"results/accuracy-{figure}.png").read_bytes().startswith(b"\x89PNG")
        rows[figure] = read_csv(tmp_path / f"results/accuracy-{figure}.csv")
        assert {row["packets"] for row in rows[figure]} == {"2"}

    def values(figure, *keys):
        return {" ".join(row[key] for key in keys) for row in rows[figure]}

    assert values("greedy", "nodes", "hops") == {"6 3", "6 5", "9 3", "9 5"}
    assert values("l1", "nodes", "hops") == {"7 6", "15 4"}
    assert values("l1", "algorithm") - values("greedy", "algorithm") == {"l1", "l1-signed"}
    assert values("schemes", "scheme") == {"bloom", "ncee", "list"}
    assert values("cost", "algorithm", "symbols") == {"l-omp 8", "pl-omp 8"}
    assert "scikit-learn 1.0" in values("speed", "algorithm", "ratio")
    for text in ("n=9, h=5", "l1, plain", "bloom equal k=8", "PL-OMP ops", "scikit-learn"):
        assert text in done.stdout


def test_a_sweep_repeats_from_its_seed_whatever_else_is_run(tmp_path):
    def sweep(*flags):
        sizes = ("--nodes", 6, "--hops", 3, "--algorithm", "pl-omp", "--list-size", "1,2")
        return json_lines(*BENCH, *sizes, "--packets", 600, "--json", "--out", tmp_path, *flags)

    alone = sweep("--symbols", 6, "--jobs", 1)
    assert [(row["figure"], row["list_size"]) for row in alone] == [("sweep", 1), ("sweep", 2)]
    assert all(row["ci_low"] < row["errors"] / 600 < row["ci_high"] for row in alone)
    written = read_csv(tmp_path / "accuracy-sweep.csv")
    assert [int(row["errors"]) for row in written] == [row["errors"] for row in alone]
    assert sweep("--symbols", "6,4", "--jobs", 2)[2:] == alone
    assert sweep("--symbols", 6, "--jobs", 1, "--seed", 1) != alone


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--nodes 4 --hops 4", "no path of 4 hops"),
        ("--algorithm exact", "--signatures binary"),
        ("--algorithm omp --pool 4", "--pool is for"),
        ("--picks 3 --pool 2", "every 3 of the 2 best"),
        ("--figure l1 --nodes 9", "leave --figure out"),
        ("--algorithm gone.py:f", "there is no file gone.py"),
        ("--figure l2", "'l2' is not one of"),
        ("--symbols 8,x", "'x' is not a whole number"),
        ("--out taken/results", "give --out another folder"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(tmp_path, flags, cause):
    (tmp_path / "taken").touch()
    assert cause in refusal(*BENCH, *flags.split(), cwd=tmp_path)
    assert os.listdir(tmp_path) == ["taken"]


def living_in_group(group):
    members = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _, its_group = stat.read_text().rpartition(")")[2].split()[:3]
            if int(its_group) == group and state != "Z":
                members.append(stat.parent.name)
    return members


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("stop", ["ctrl-c", "kill"])
def test_no_worker_outlives_the_command(tmp_path, stop):
    command = [*BENCH, "--figure", "l1", "--packets", "1000000", "--jobs", "2"]
    with running(*command, cwd=tmp_path, start_new_session=True) as bench:
        try:
            # The command, two workers and multiprocessing's resource tracker.
            wait_until(lambda: len(living_in_group(bench.pid)) >= 4, patience_s=120)
            if stop == "kill":
                bench.kill()
            else:
                os.killpg(bench.pid, signal.SIGINT)
            wait_until(lambda: not living_in_group(bench.pid), patience_s=120)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(bench.pid, signal.SIGKILL)
        if stop == "ctrl-c":
            assert (bench.wait(), bench.stderr.read()) == (130, "l1\n")


def test_an_own_algorithm_meets_the_exported_packets_beside_ours(tmp_path):
    flags = "--nodes", 9, "--max-hops", 4, "--symbols", 3, "--packets", 260, "--jobs", 1, "--json"
    rows = json_lines(*BENCH, *flags, "--algorithm", BEAM, "--export", "cases", cwd=tmp_path)
    assert [row["algorithm"] for row in rows] == [*GREEDY, BEAM]
    cases = loadmat(tmp_path / "cases/cases-n9-h4-m3.mat")
    errors = 0
    for k, path in enumerate(cases["path"].astype(int).tolist()):
        signatures, rows_used = cases["signatures"][:, :, k], cases["path_rows"][k].astype(int) - 1
        assert cases["edges"][rows_used, 0].tolist() == path[:-1]
        assert signatures[rows_used].sum(axis=0) == pytest.approx(cases["provenance"][k])
        recoverer = UserRecoverer(BEAM, Codebook(cases["edges"].astype(int), signatures))
        errors += recoverer.path(path[0], 4, cases["provenance"][k]) != tuple(path)
    assert rows[-1]["errors"] == errors > 0


def test_the_case_that_an_own_algorithm_fails_on_can_be_run_again(tmp_path):
    (tmp_path / "Mine.py").write_text(
        "def f(e, s):\n    return lambda n, h, y: [n, 4 // (n - 2), 0]"
    )
    flags = "--nodes", 5, "--max-hops", 2, "--algorithm", "omp,Mine.py:f", "--jobs", 1
    said = ncee(*BENCH, *flags, cwd=tmp_path, status=2).stderr.splitlines()[-1]
    problem, _, command = said.partition("; to run it again: ncee ")
    assert "Mine.py:f " in problem
    assert refusal(*command.split(), cwd=tmp_path) == problem
