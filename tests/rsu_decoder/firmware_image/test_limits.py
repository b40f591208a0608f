"""What goes onto a radio keeps to its vocabulary, its stack and its heap."""

import inspect
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import booted_node_depth
import pytest
from rig import Rig, network

from node_firmware import selftest
from node_firmware.beacon import Beacons
from rsu_decoder.common.errors import InputError
from rsu_decoder.firmware_image.compiler import compile_image, strip_source
from rsu_decoder.firmware_image.heap import check_fits
from rsu_decoder.firmware_image.sources import firmware_source, node_image
from rsu_decoder.firmware_image.vocabulary import doubtful_names, unknown_names
from testbed.interpreters.child import write_files

NETS = {
    "paper": network(15, 4, symbols=10),
    "lanes": network(20, 17, symbols=22, seal="path"),
    "looped": network(20, 20, symbols=61),
    "bloom": network(scheme="bloom", bloom=(48, 4, "paper")),
    "list": network(scheme="list", seal="path"),
    "chain": network(scheme="chain"),
}


@pytest.mark.parametrize("bench", [False, True])
@pytest.mark.parametrize("name", NETS)
def test_a_node_uses_only_names_that_every_radio_has(name, bench):
    image = node_image(NETS[name].node_config(1, bench=bench))
    optional = map(firmware_source, ("probe", "bench", "report"))
    sources = [*image.values(), *optional, inspect.getsource(selftest).encode()]
    assert unknown_names(map(strip_source, sources)) == []


def test_names_that_a_radio_may_lack_are_found():
    source = b"import random\nfor a, b in enumerate(b''.partition(b'x')): a[1:] = {b}"
    assert unknown_names([source]) == [
        ".partition",
        "assignment to a slice",
        "enumerate",
        "random",
        "set",
    ]
    assert doubtful_names(source) == ["enumerate", "random"]


@pytest.mark.parametrize("name", NETS)
def test_calls_nest_at_most_8_deep_and_imports_3(name, tmp_path):
    net = NETS[name]
    config = replace(net.node_config(1), tx_options=0x40, report_ms=1000, reading_ms=1000)
    beacons, source = Beacons(net.tag, config.beacon_seal, config.beacon_key), Rig(net, 8, parent=1)
    for _ in range(30):
        source.node.send(b"x")
    packets = [beacons.build(n, 1, n, 1) for n in range(2, 8)] + [p for _, p in source.sent]
    write_files(tmp_path, compile_image(node_image(config), None, all_stubs=False))
    script = Path(booted_node_depth.__file__)
    command = [sys.executable, "-S", "-B", script, repr(packets)]
    printed = subprocess.check_output(command, cwd=tmp_path, text=True)
    found = json.loads(printed.splitlines()[-1])
    assert found["sent"] > 20
    assert 5 <= found["calls"] <= 8
    assert found["imports"] <= 3


def test_what_cannot_fit_the_heap_is_refused_with_a_way_out():
    small, large = network(15, 4, symbols=10, downlink=False), network(255, 8, symbols=64)
    check_fits(node_image(small.node_config(1)), is_bytecode=False)
    for config in (small.node_config(1, bench=True), large.node_config(1)):
        check_fits(node_image(config), is_bytecode=True)
        with pytest.raises(InputError, match=r"as source files .* give --bytecode"):
            check_fits(node_image(config), is_bytecode=False)
    app = b"TABLE = '%b'\ndef setup(node): pass" % (b"x" * 12_000)
    with pytest.raises(InputError, match="shrink the application"):
        check_fits(node_image(small.node_config(1), app), is_bytecode=True)
