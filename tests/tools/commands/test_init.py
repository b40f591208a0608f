"""`ncee init`, `codebook` and `grow`, as a user runs them."""

import json
import shutil

import numpy as np
import pytest
from cli import json_lines, ncee, refusal

from rsu_decoder.network.network import Network
from rsu_decoder.schemes.ncee import Ncee

SMALL = ("--nodes", 6, "--max-hops", 3)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("init") / "net"
    return folder, ncee("init", folder, "--nodes", 15, "--max-hops", 4, "--seed", 1)


@pytest.fixture
def net(made, tmp_path):
    return shutil.copytree(made[0], tmp_path / "net")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def edit(net, old, new):
    file = net / "network.toml"
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_init_says_what_it_proved_and_shows_progress(made):
    folder, done = made
    assert "10 symbols" in done.stdout
    assert "certified: all 26,404 paths" in done.stdout
    assert "loops    certified: all 6,916 looped routes can be told from every path" in done.stdout
    assert "Checking every path" in done.stderr
    (facts,) = json_lines("codebook", folder, "--json")
    assert (facts["certified"], facts["field_bytes"]) == (True, [2, 3, 3, 4])
    loops = ("loops_certified", "all_loops_hops", "checked_loops", "failed_loops")
    assert [facts[name] for name in loops] == [True, 4, 6916, 0]


def test_init_says_how_many_spare_ids_are_free(made):
    assert "Leave spare ids" in made[1].stdout
    assert "With --nodes 16 the field would be no larger" in made[1].stdout
    assert [Ncee().first_try(nodes, 4).symbols > 10 for nodes in (16, 17)] == [False, True]
    assert "chain" not in made[1].stdout


def test_init_calls_a_sample_an_estimate(tmp_path):
    done = ncee("init", tmp_path, "--nodes", 30, "--max-hops", 6, "--symbols", 48, "--seed", 1)
    assert "an estimate: 0 of 2,000 paths" in done.stdout
    assert "--scheme chain is the better choice" in done.stdout
    assert "loops    not certified" in done.stdout
    assert done.stdout.count("certified") == 1


def test_init_warns_of_too_few_symbols(tmp_path):
    done = ncee("init", tmp_path, *SMALL, "--symbols", 1)
    assert "not certified" in done.stdout
    assert "will not be recovered" in done.stderr


def test_init_warns_when_the_symbols_are_enough_for_paths_only(tmp_path):
    done = ncee("init", tmp_path, "--nodes", 7, "--max-hops", 6, "--symbols", 6, "--seed", 1)
    assert "errors   none, certified" in done.stdout
    assert "loops    not certified: a path has the sum of" in done.stdout
    assert "A packet that looped may be shown on a wrong path" in done.stderr


def test_init_never_overwrites(net):
    before = contents(net)
    assert "ncee grow" in refusal("init", net, *SMALL)
    assert "exists already" in refusal("init", net / "secrets.json", *SMALL)
    assert contents(net) == before


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--nodes 15 --max-hops 8 --symbols 200", "the field takes 100 after 8 hops"),
        ("--nodes 255 --max-hops 20", "no room for a payload: a frame holds 95 bytes"),
        ("--nodes 255 --max-hops 31", "need over 256 symbols"),
        ("--nodes 255 --max-hops 9 --scheme bloom --hashes 1", "leave --hashes out"),
        ("--nodes 20 --max-hops 4 --scheme list --id-bits 4", "--id-bits 5 or more"),
        ("--nodes 20 --max-hops 4 --id-bits 6", "--id-bits is for --scheme list"),
    ],
)
def test_init_refuses_and_leaves_nothing(tmp_path, flags, words):
    assert words in refusal("init", tmp_path / "net", *flags.split())
    assert not any(tmp_path.iterdir())


def test_bloom_is_sized_and_has_no_codebook(tmp_path):
    ncee(
        "init", tmp_path, "--nodes", 15, "--max-hops", 4, "--scheme", "bloom", "--variant", "paper"
    )
    bloom = Network.open(tmp_path).settings.scheme
    assert (bloom.bits, bloom.variant) == (32, "paper")
    assert "only ncee has a codebook" in refusal("codebook", tmp_path)


def test_an_export_feeds_recover(net, tmp_path):
    ncee("codebook", net, "--export", tmp_path / "matrix.npz")
    with np.load(tmp_path / "matrix.npz") as arrays:
        signature = dict(zip(map(tuple, arrays["edges"]), arrays["signatures"], strict=True))
        assert "owner" not in arrays
    field = signature[3, 7] + signature[7, 2] + signature[2, 0]
    case = {"source": 3, "hops": 3, "provenance": field.tolist()}
    (tmp_path / "cases").write_text(json.dumps(case))
    answers = json_lines("recover", tmp_path / "matrix.npz", tmp_path / "cases")
    assert answers == [{"status": "unique", "path": [3, 7, 2, 0]}]


@pytest.mark.parametrize("name", ["codebook.npz", "radios.json"])
def test_an_export_spares_the_network(net, name):
    before = contents(net)
    assert "part of the network" in refusal("codebook", net, "--export", net / name)
    assert contents(net) == before


def test_a_certificate_does_not_stretch_to_more_hops(net):
    edit(net, "max_hops = 4", "max_hops = 5")
    (facts,) = json_lines("codebook", net, "--json")
    assert (facts["certified"], facts["loops_certified"]) == (False, False)
    assert "paths of over 4 hops were not checked" in ncee("codebook", net).stdout


def test_grow_keeps_comments_and_names_the_radios_to_flash(net):
    edit(net, "# next_hop = { 1 = 0, 2 = 1 }", "next_hop = { 1 = 0, 5 = 1 }  # on the desk")
    settings = (net / "network.toml").read_text()
    said = ncee("grow", net, "--nodes", 17).stdout
    assert "certificate still holds, against loops too" in said
    assert "flash nodes 15 to 16" in said
    assert "need flashing again: nodes 2 to 4, 6 to 14." in said
    assert (net / "network.toml").read_text() == settings.replace("nodes = 15", "nodes = 17")


def test_a_dry_run_warns_of_a_lost_certificate(net):
    before = contents(net)
    said = ncee("grow", net, "--nodes", 30, "--dry-run").stdout
    assert "would no longer hold" in said
    assert "flash node" not in said
    assert "new total" in refusal("grow", net, "--nodes", 15)
    assert contents(net) == before


def test_a_list_grows_as_far_as_its_ids(tmp_path):
    ncee("init", tmp_path, *SMALL, "--scheme", "list", "--id-bits", 5)
    ncee("grow", tmp_path, "--nodes", 32)
    assert "--id-bits 6" in refusal("grow", tmp_path, "--nodes", 33)


def test_a_chain_grows_with_no_old_radio_flashed_again(tmp_path):
    ncee("init", tmp_path, *SMALL, "--scheme", "chain")
    before = Network.open(tmp_path).node_config(3)
    said = ncee("grow", tmp_path, "--nodes", 255).stdout
    assert "No old radio needs flashing again" in said
    assert "these need" not in said
    assert Network.open(tmp_path).node_config(3) == before


def test_init_says_when_it_lowers_the_hops(tmp_path):
    said = ncee("init", tmp_path / "net", "--nodes", 3, "--max-hops", 6).stderr
    assert "--max-hops was lowered to 2" in said
