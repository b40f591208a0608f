import argparse
import csv
import json
import time

import pytest
from ncee_tools.commands import log
from ncee_tools.console import moment
from roadside import edit, small_folder

from rsu_decoder.common.errors import InputError
from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.pipeline.stream import StreamDecoder
from testbed.traffic import Traffic

A, B, C = (3, 2, 0), (3, 1, 0), (2, 0)


def fill(network, paths, *, simulated=False):
    """One an hour, up to now. None is a packet of node 3 that is lost."""
    traffic, decoder = Traffic(network), StreamDecoder(network)
    with Sink(network, Outputs(), simulated=simulated) as sink:
        for hours, path in enumerate(paths, 1 - len(paths)):
            frame = traffic.send(path or A).frame()
            sink.publish(decoder.feed(frame if path else b"", time.time() + hours * 3600))


@pytest.fixture
def network(tmp_path):
    return small_folder(tmp_path).with_name(2, "Bridge")


@pytest.fixture
def run(network, capsys):
    def run(flags=""):
        parser = argparse.ArgumentParser()
        log.add_arguments(parser)
        log.run(parser.parse_args([str(network.folder), *flags.split()]))
        lines = capsys.readouterr().out.splitlines()
        return list(map(json.loads, lines)) if "--json" in flags else lines

    return run


@pytest.mark.parametrize(
    ("flags", "paths"),
    [
        ("", [A, A, C, B]),
        ("--since 90m", [C, B]),
        ("--since 5h --until 1.5h", [A, A]),
        ("--source bridge", [C]),
        ("--relay 2", [A, A]),
        ("--relay 2 --relay 1 --last 2", [A, B]),
        ("--status MATCHED", []),
        ("--seal bad", []),
        ("--algorithm pl-omp --status matched --last 3", [A, C, B]),
        ("--algorithm pl-omp --status unique", []),
        ("--algorithm omp --relay 1", [B]),
    ],
)
def test_filters(network, run, flags, paths):
    fill(network, [A, None, A, C, B])
    assert [tuple(record["path"]) for record in run(f"--json {flags}")] == paths


def test_views_and_exports(network, run):
    fill(network, [A, None, A, C, B])
    assert run()[0].endswith('3 → Bridge → RSU  ""  -42 dBm')
    assert run("--loss")[2].split() == ["3", "3", "1", "25.0%", "0"]
    assert run("--loss --json")[1] == {"source": 3, "received": 3, "lost": 1, "reboots": 0}
    assert run("--routes")[2].endswith("3 → 1 → RSU  (was 3 → Bridge → RSU)")
    assert [change["old"] for change in run("--routes --json")] == [None, None, list(A)]
    assert [row["path"] for row in csv.DictReader(run("--csv --source 2"))] == ["2>0"]
    assert '  2 -> 0 [label="3", penwidth=4.0];' in run("--dot")


def test_a_corrected_layout_mends_history_and_what_does_not_fit_is_counted(network, run, caplog):
    traffic, decoder = Traffic(network), StreamDecoder(network)
    payloads = [(A, bytes.fromhex("00d70ce4")), (A, b"\0\xd7\x0c"), (A, b"23C"), (C, b"23C")]
    with Sink(network, Outputs()) as sink:
        for path, payload in payloads:
            sink.publish(decoder.feed(traffic.send(path, payload).frame(), time.time()))
    assert [one.get("values") for one in run("--json")] == [None, None, *[{"temperature": 23}] * 2]

    fields = '[{ name = "=air", scale = 0.1, unit = "°C" }, "time"]'
    layout = f'[payloads.a]\nformat = "<hH"\nnodes = [3]\nfields = {fields}\n[rsu]'
    edit(edit(network, "[rsu]", layout), '"<hH"', '">hH"')
    values = [{"=air": 21.5, "time": 3300}, None, None, {"temperature": 23}]
    assert [one.get("values") for one in run("--json")] == values
    assert "no layout under [payloads] fits 2 payloads" in caplog.text
    assert [line.partition("RSU  ")[2] for line in run()] == [
        "=air 21.5 °C, time 3300  -42 dBm",
        "0x00d70c  -42 dBm  [its payload fits no layout]",
        '"23C"  -42 dBm  [its payload fits no layout]',
        '"23C"  temperature 23 °C  -42 dBm',
    ]
    assert [row[-3:] for row in csv.reader(run("--csv"))][:3] == [
        ["values.=air", "values.time", "values.temperature"],
        ["21.5", "3300", ""],
        ["", "", ""],
    ]


def test_spare_ids_are_not_missed(network, run):
    fill(network.with_address(3, b"\3" * 8).with_address(5, b"\5" * 8), [A])
    assert run("--loss")[-1] == "never heard: 5"


def test_a_simulation_is_read_when_asked_for_or_when_it_is_all_there_is(network, run, caplog):
    caplog.set_level("INFO")
    with pytest.raises(InputError, match="run 'ncee rsu' or 'ncee sim' first"):
        run()
    fill(network, [A, A], simulated=True)
    assert len(run()) == 2
    assert "the last simulation's records" in caplog.text
    fill(network, [B])
    assert (len(run()), len(run("--sim"))) == (1, 2)


@pytest.mark.parametrize(
    "flags",
    ["--loss --relay 2", "--csv --json", "--source 99", "--since 1h --until 2h", "--list-size 2"],
)
def test_mistakes(network, run, flags):
    fill(network, [A])
    with pytest.raises(InputError):
        run(flags)


def test_moments():
    assert moment("2026-03-01T14:30Z") == moment("2026-03-01 15:30+01:00") == 1772375400
    assert moment("1772375400.5") == 1772375400.5
    assert time.localtime(moment("9:05"))[3:5] == (9, 5)
    for text in ("soon", "5", "25:00", "3y", "2026-13-01"):
        with pytest.raises(argparse.ArgumentTypeError):
            moment(text)
