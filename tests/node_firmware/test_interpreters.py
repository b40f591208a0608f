"""The firmware in the interpreters that stand in for a radio's."""

import ast
import subprocess
from importlib import resources
from pathlib import Path

import pytest
import soak_node
from rig import Rig, network

from node_firmware.beacon import Beacons
from rsu_decoder.firmware_image.compiler import compile_image
from rsu_decoder.firmware_image.heap import live_bytes
from rsu_decoder.firmware_image.sources import node_image
from testbed.interpreters.child import HEAP_BYTES, find_micropython, write_files
from testbed.interpreters.wasm import run_wasm

SCRIPT = {"soak_node.py": Path(soak_node.__file__).read_bytes()}
SOURCES = sorted(Path(str(resources.files("node_firmware"))).rglob("*.py"))
ON_RADIOS = [source for source in SOURCES if source.name != "interfaces.py"]


def installed(config):
    return compile_image(node_image(config), (1, 20)) | SCRIPT


@pytest.mark.parametrize(
    "net",
    [
        network(15, 4, symbols=10, seal="off"),
        network(15, 7, symbols=16),
        network(20, 17, symbols=22, seal="path"),
        network(20, 9, symbols=64),
        network(20, 17, symbols=5),
        network(15, 4, "bloom", bloom=(21, 3, "paper")),
        network(15, 4, "bloom", bloom=(48, 8, "one-digest")),
        network(100, 9, "list", id_bits=7),
    ],
    ids=lambda net: f"{net.settings.scheme.name}-{net.settings.max_hops}",
)
def test_32_bit_micropython_sends_the_bytes_that_cpython_does(net):
    path = range(net.settings.nodes - 1, 0, -1)[: net.settings.max_hops]
    configs = [vars(net.node_config(node)) for node in path]
    source = f"import soak_node\nprint(soak_node.bytes_at_each_hop({configs!r}, b'abc'))"
    printed = run_wasm(source, installed(net.node_config(1)))
    expected = soak_node.bytes_at_each_hop(configs, b"abc")
    assert [packet[9] for packet in expected] == list(range(1, len(path) + 1))
    assert ast.literal_eval(printed) == expected


@pytest.mark.parametrize("source", ON_RADIOS, ids=lambda source: source.stem)
def test_micropython_1_12_compiles_it(source, tmp_path):
    compiler = pytest.importorskip("mpy_cross").mpy_cross
    output = tmp_path / "out.mpy"
    options = ["-mno-unicode", "-msmall-int-bits=31", "-o", output]
    subprocess.run([compiler, *options, source], check=True)
    assert output.read_bytes()[:2] == b"M\x05"


@pytest.mark.skipif(not find_micropython(), reason="no micropython")
def test_a_relay_forwards_100_000_packets_with_no_growth_in_live_heap(tmp_path):
    net = network(15, 4, symbols=10)
    write_files(tmp_path, installed(net.node_config(1)))
    configs = [vars(net.node_config(node)) for node in (2, 1)]
    script = (
        "import sys; sys.path.insert(0, 'lib'); import soak_node\n"
        f"print(soak_node.live_heap_after({configs!r}, (1000, 100000)))"
    )
    command = [find_micropython(), "-X", f"heapsize={HEAP_BYTES}", "-c", script]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    counters, (before, after) = ast.literal_eval(printed.stdout)
    assert counters == {"sent": 101_000}
    assert after <= before


def live_heap(config, net, *, strained):
    """Bytes that a booted node holds on 32 bits, with a full table of neighbours.

    A `strained` one has relayed the largest packets in many lengths, and has a full queue of them.
    """
    beacons, source = (
        Beacons(net.tag, config.beacon_seal, config.beacon_key),
        Rig(net, 14, parent=1),
    )
    for count in range(28):
        source.node.send(bytes(source.node.max_payload - count % 10 if strained else 8))
    packets = [beacons.build(n, 1, n, 0) for n in range(2, 14)] + [p for _, p in source.sent]
    harness = {
        "booted_node.py": Path(soak_node.__file__).with_name("booted_node.py").read_bytes(),
        "traffic.py": f"PACKETS = {packets}\nFAILS_AFTER = {30 if strained else 40}".encode(),
    }
    files = compile_image(node_image(config) | harness, (1, 20), all_stubs=False)
    measure = "import gc, booted_node\n{}\ngc.collect()\nprint(gc.mem_alloc())"
    *_, relayed, booted = run_wasm(measure.format("booted_node.hardware.boot()"), files).split()
    assert int(relayed) == (18 if strained else 28)
    return int(booted) - int(run_wasm(measure.format(""), files))


@pytest.mark.parametrize(
    ("shape", "role", "steady_kib", "strained_kib"),
    [
        ((15, 4, "ncee", "source", 10), "relay", 17.9, 19.9),
        ((15, 6, "ncee", "source", 16), "relay", 18.1, 20.0),
        ((50, 10, "ncee", "source", 48), "relay", 19.2, 21.0),
        ((100, 12, "ncee", "path", 76), "relay", 20.7, 22.2),
        ((255, 8, "ncee", "source", 64), "relay", 21.3, 23.0),
        ((15, 4, "ncee", "source", 10), "downlink", 20.6, 22.6),
        ((100, 12, "ncee", "path", 76), "downlink", 23.2, 24.9),
        ((255, 8, "ncee", "source", 64), "downlink", 23.8, 25.5),
        ((15, 4, "ncee", "source", 10), "bench", 22.1, 24.1),
    ],
)
def test_the_live_heap_stays_within_its_budget(shape, role, steady_kib, strained_kib):
    net = network(*shape, downlink=role == "downlink")
    config = net.node_config(1, bench=role == "bench")
    steady, strained = (live_heap(config, net, strained=flag) / 1024 for flag in (False, True))
    print(f"{shape}, {role}: {steady:.1f} KiB, and {strained:.1f} under strain")
    assert 8 < steady <= steady_kib
    assert steady < strained <= strained_kib
    assert live_bytes(node_image(config)) == pytest.approx(1024 * steady, rel=0.06)


@pytest.mark.parametrize("version", [(1, 12), (1, 20)])
def test_the_linked_firmware_compiles_for_every_radio(version):
    files = compile_image(node_image(network().node_config(1, bench=True)), version)
    assert len(files["lib/node_firmware/__init__.mpy"]) > 10 * len(files["lib/ncee_app.mpy"])
