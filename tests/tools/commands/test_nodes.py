import shutil
from pathlib import Path

from cli import json_lines, ncee
from roadside import small_folder

GOLDEN = Path(__file__).parents[2] / "golden" / "format2"
APP = "def setup(node):\n    node.every(5000, lambda: node.send(b'x') and 1 // {})\n"


def test_each_node_stands_beside_what_the_folder_wants(tmp_path):
    network = small_folder(tmp_path).with_name(2, "Bridge").with_address(4, bytes(range(8)))
    for name, divisor in (("good.py", 1), ("faulty.py", 0)):
        (network.folder / name).write_text(APP.format(divisor))
    network.with_app(2, network.folder / "good.py").with_app(3, network.folder / "faulty.py")
    rows = json_lines("nodes", network.folder, "--json")
    assert [row["state"] for row in rows] == [*["spare"] * 3, "awaited", *["spare"] * 3]

    (links := tmp_path / "links.txt").write_text("1 0\n2 1\n3 0\n")
    flags = ("--links", links, "--undirected", "--duration", 90, "--quiet")
    ncee("sim", network.folder, *flags)
    (network.folder / "faulty.py").write_text(APP.format(2))
    network.with_app(1, network.folder / "good.py")
    rows = json_lines("nodes", network.folder, "--json")
    assert [(row["app"], row["wanted_app"], row["last_error"]) for row in rows[:4]] == [
        ("default", "good.py", None),
        ("good.py", "good.py", None),
        ("other", "faulty.py", "ZeroDivisionError"),
        (None, "default", None),
    ]
    bridge = rows[1]
    assert (bridge["name"], bridge["state"], bridge["route"]) == ("Bridge", "alive", [2, 1, 0])
    assert bridge["release"] == bridge["wanted_release"] == "1.2"
    assert bridge["supply_mv"] > 2000
    assert (rows[3]["address"], rows[3]["last_heard"]) == ("0001020304050607", None)

    network.with_name(5, "Planned")
    lines = ncee("nodes", network.folder).stdout.splitlines()
    assert lines[1].endswith("default (wanted: good.py)")
    assert "Bridge → 1 → RSU" in lines[2]
    assert " s ago" in lines[2]
    assert lines[3].endswith("other (wanted: faulty.py), raised ZeroDivisionError")
    assert lines[5].split()[:5] == ["5", "Planned", "-", "spare", "never"]
    assert lines[6:] == ["spare ids, never flashed or heard: 6 to 7"]


def test_a_node_on_earlier_firmware_reads_as_unknown(tmp_path):
    folder = shutil.copytree(GOLDEN / "chain-path", tmp_path / "net")
    shutil.copy(GOLDEN / "records.db", folder)
    (row,) = (row for row in json_lines("nodes", folder, "--json") if row["supply_mv"])
    assert (row["release"], row["app"], row["route"][0]) == (None, None, row["node"])
    assert "unknown (wanted: 1.2)" in ncee("nodes", folder).stdout
