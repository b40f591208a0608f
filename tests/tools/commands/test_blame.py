import json
import shutil
from pathlib import Path

from cli import json_lines, ncee
from roadside import small_folder

GOLDEN = Path(__file__).parents[2] / "golden" / "format1"


def test_it_names_a_simulated_attacker_and_reports_stay_out_of_the_records(tmp_path):
    net = small_folder(tmp_path).folder
    pairs = [(1, 0), (2, 1), (3, 1), (4, 2), (5, 0)]
    (links := tmp_path / "links").write_text("".join(f"{a} {b} 1\n{b} {a} 1\n" for a, b in pairs))
    flags = "--duration", 700, "--attack", "1:drop:0.3", "--interpreter", "cpython", "--quiet"
    done = ncee("sim", net, "--links", links, *flags, "--summary", tmp_path / "summary")
    assert "blame names it" in done.stdout
    (row,) = json_lines("blame", net, "--sim", "--json")
    assert (row["nodes"], row["kind"], row["cause"]) == ([1], "loss", "drops")
    assert json.loads((tmp_path / "summary").read_text())["findings"] == [row]
    assert ncee("blame", net).stdout == row["text"] + "\n"
    assert "no record" in ncee("blame", net, "--since", "1h").stderr
    assert "up " in ncee("log", net, "--reports", "--source", 5).stdout
    records = json_lines("log", net, "--json")
    assert all(bytes.fromhex(one["payload_hex"]).isdigit() for one in records)
    assert ncee("log", net, "--loss").stdout.endswith("never heard: 6, 7\n")


def test_release_1s_database_is_read_and_left_as_it_is(tmp_path):
    net = shutil.copytree(GOLDEN / "ncee-source", tmp_path / "net")
    shutil.copy(GOLDEN / "records.db", net)
    assert ncee("blame", net).stderr == "nobody is to blame\n"
    assert (net / "records.db").read_bytes() == (GOLDEN / "records.db").read_bytes()
