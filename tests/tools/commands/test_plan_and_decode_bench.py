import json
import re
import subprocess
import sys

import pytest
from cli import json_lines, ncee, refusal
from scipy.io import loadmat

from rsu_decoder.codebook.foreign import read_any_codebook
from testbed.scheme_comparison import NEEDS, Option, compare, recommend


def test_plan_at_the_papers_size():
    rows = {
        row["scheme"]: row for row in json_lines("plan", "--nodes=15", "--max-hops=4", "--json")
    }
    assert rows["ncee"]["field_bytes"] == [2, 3, 3, 4]
    assert rows["list"]["field_bytes"] == [0, 1, 1, 2]
    assert [row["error_basis"] for row in rows.values()] == [
        "proved",
        "forecast",
        "proved",
        "proved",
    ]
    assert [row["recommended"] for row in rows.values()] == [True, False, False, False]
    assert rows["list"]["added_us"] < rows["ncee"]["added_us"] < rows["chain"]["added_us"]
    for name, row in rows.items():
        assert row["max_payload"] == 95 - (10 if name == "chain" else 14) - row["field_bytes"][-1]
        assert row["bound_bits"] == 10.74  # log2(13 * 12 * 11)
        assert row["decode_us"] > 0


def test_plan_recommends_chain_where_ncee_can_only_be_sampled():
    said = ncee("plan", "--nodes", 20, "--max-hops", 7).stdout
    assert "of 2,000 sampled" in said
    assert "ncee init net --nodes 20 --max-hops 7 --scheme chain\n" in said


@pytest.mark.parametrize(
    ("flags", "scheme"),
    [(["--need=known"], "list"), (["--need=proved"], "chain"), (["--seal=path"], "chain")],
)
def test_plan_follows_what_is_needed(flags, scheme):
    assert f"Recommended: {scheme}." in ncee("plan", "--nodes=9", "--max-hops=3", *flags).stdout


@pytest.mark.parametrize("seal", ["off", "source", "path"])
@pytest.mark.parametrize("size", [(4, 1), (6, 2), (8, 4)])
def test_no_scheme_beats_the_recommended_one_on_every_count(size, seal):
    options = {option.scheme: option for option in compare(*size, seal)}
    for need in NEEDS:
        best = options[recommend(list(options.values()), need)[0]]
        assert not [
            other.scheme
            for other in options.values()
            if other.journey_us < best.journey_us
            and other.error_basis == "proved"
            and other.hides_path >= best.hides_path
            and other.proves_path >= best.proves_path
        ]


def test_a_cheap_hop_does_not_outweigh_a_costly_source():
    ncee, chain = (
        Option(name, [2, 3], 70, 0, "proved", added_us=hop, journey_us=journey, hides_path=True)
        for name, hop, journey in (("ncee", 300, 2000), ("chain", 500, 1000))
    )
    assert recommend([ncee, chain], "hidden")[0] == "chain"


def test_a_scheme_that_does_not_fit_is_not_recommended():
    plain = Option("list", [0, 1], 80, error_basis="proved")
    assert recommend([Option("ncee", hides_path=True), plain], "hidden")[0] == "list"


def without_extras(*args):
    program = (
        "import sys;"
        "sys.modules.update(dict.fromkeys(['sklearn', 'scipy', 'matplotlib', 'wasmtime']));"
        "from ncee_tools.main import main; sys.exit(main())"
    )
    return subprocess.run([sys.executable, "-c", program, *args], capture_output=True, text=True)


def test_plan_needs_no_extra_and_the_bench_names_its_own():
    assert "Recommended: chain" in without_extras("plan", "--nodes=2", "--max-hops=9").stdout
    assert "'bench' extra" in without_extras("bench", "decode").stderr


def test_the_bench_runs_every_algorithm_and_garbage_and_a_users_on_the_exported_packets(tmp_path):
    pytest.importorskip("sklearn")
    source = "def f(e, s):\n    return lambda n, h, y: print('met', n) or [n, 0]"
    (tmp_path / "mine.py").write_text(source)
    flags = "--size", "20,7,96", "--packets", 6, "--algorithm", "mine.py:f", "--export", "."
    done = ncee("bench", "decode", *flags, "--json", cwd=tmp_path)
    rows = list(map(json.loads, done.stdout.splitlines()))
    own, exported = rows.pop(1), tmp_path / "cases-n20-h7-m96.mat"
    assert (own["algorithm"], own["packets"], own["wrong"]) == ("mine.py:f", 6, 6)
    _warm_up, *sources = map(int, re.findall(r"met (\d+)", done.stderr))
    assert sources == loadmat(exported)["source"].ravel().tolist()
    assert read_any_codebook(exported).symbols == 96
    row_of = {(row["algorithm"], row["case"]): row for row in rows}
    assert len(row_of) == 8
    assert row_of["sklearn-omp", "paths"]["time_vs_sklearn"] == 1
    for (algorithm, case), row in row_of.items():
        assert row["median_us"] <= row["p99_us"] <= row["max_us"]
        assert row["not_recovered"] < row["packets"], algorithm  # so each is wired up rightly
        if algorithm == "exact":
            assert row["packets"] == (6 if case.startswith("paths") else 30)
            assert (row["not_recovered"], row["wrong"]) == (0, 0)
            assert row["max_steps"] <= row["budget_steps"]


def test_garbage_that_is_a_paths_sum_is_not_counted_as_wrong():
    rows = json_lines("bench", "decode", "--size", "3,1,1", "--packets", 1, "--json")
    assert {row["wrong"] for row in rows if row["algorithm"] == "exact"} == {0}


@pytest.mark.parametrize("size", ["15", "15,15,10", "300,4,10"])
def test_the_bench_refuses_a_wrong_size(size):
    assert "--size" in refusal("bench", "decode", "--size", size)


def test_the_bench_proves_chain_paths_and_known_routes_cost_fewer_hashes():
    flags = "--scheme", "chain", "--size", "100,6", "--packets", 30, "--json"
    new, seen, garbage = rows = json_lines("bench", "decode", *flags)
    assert {(row["not_recovered"], row["wrong"]) for row in rows} == {(0, 0)}
    assert 10 * seen["max_steps"] < new["max_steps"] < garbage["budget_steps"]
