"""Making a network's folder, and adding nodes to it."""

from itertools import pairwise

import pytest
from networks import make_settings

from node_firmware import wire
from rsu_decoder.codebook_design import choose
from rsu_decoder.common.errors import InputError
from rsu_decoder.network import create, grow
from rsu_decoder.network.create import create_network
from rsu_decoder.network.grow import grown_network, save_growth
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.decoder import PacketDecoder
from rsu_decoder.schemes import SCHEMES

SETTINGS = make_settings(6, 4, seal="off", symbols=12, id_bits=4)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def interrupt(*_, **__):
    raise KeyboardInterrupt


def packet_along(path, config_of):
    first = config_of(path[0])
    packet = bytearray(wire.prefix(first.kind, first.seal, first.network) + bytes([path[0]]))
    for hop, (tail, head) in enumerate(pairwise(path)):
        config = config_of(tail)
        packet = packet.ljust(wire.HEADER_BYTES + config.field_bytes(hop + 1), b"\0")
        packet[wire.HOPS_AT] = hop + 1
        if step := config.scheme.steps(config)[hop]:
            step(packet, config.scheme.edge(config, head))
    return bytes(packet)


@pytest.mark.parametrize("step", ["design_codebook", "save_codebook", "replace_file"])
def test_an_interrupted_init_leaves_nothing(tmp_path, monkeypatch, step):
    monkeypatch.setattr(choose if step == "design_codebook" else create, step, interrupt)
    for folder in (tmp_path / "new" / "net", tmp_path):
        with pytest.raises(KeyboardInterrupt):
            create_network(folder, SETTINGS)
        assert list(tmp_path.iterdir()) == []


def test_a_network_made_meanwhile_is_not_overwritten(tmp_path):
    theirs = {}

    def rival(*_):
        if not theirs:
            theirs.update(contents(create_network(tmp_path / "net", SETTINGS).folder))

    with pytest.raises(InputError, match="exists already"):
        create_network(tmp_path / "net", SETTINGS, progress=rival)
    assert contents(tmp_path / "net") == theirs


def test_only_a_seed_repeats_a_network(tmp_path):
    made = [
        contents(create_network(tmp_path / str(index), SETTINGS, seed).folder)
        for index, seed in enumerate([0, 0, None, None])
    ]
    assert made[0] == made[1]
    assert len({files["codebook.npz"] for files in made}) == 3


@pytest.mark.parametrize("scheme", list(SCHEMES))
def test_radios_in_the_field_keep_working(tmp_path, scheme):
    old = create_network(tmp_path, make_settings(6, 4, scheme, 12, 4, seal="off"), seed=1)
    save_growth(old, grown_network(old, 9))
    new = Network.open(tmp_path)
    assert (new.settings.nodes, new.tag) == (9, old.tag)

    def config_of(node):  # only node 2 was flashed again
        return (new if node == 2 or node >= 6 else old).node_config(node)

    for path in [(5, 3, 1, 0), (8, 7, 4, 1, 0), (3, 2, 6, 0)]:
        assert PacketDecoder(new).decode(packet_along(path, config_of)).path == path


@pytest.mark.parametrize("again", [7, 9, 10])
def test_growth_resumes_after_a_crash_between_its_files(tmp_path, monkeypatch, again):
    old = create_network(tmp_path, SETTINGS, seed=1)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(grow, "edit_settings", interrupt)
        save_growth(old, grown_network(old, 9))
    crashed = Network.open(tmp_path)
    assert crashed.node_config(3) == old.node_config(3)
    save_growth(crashed, grown_network(crashed, again))
    new = Network.open(tmp_path)
    assert (new.settings.nodes, new.codebook.evidence.certified) == (again, True)
    assert (new.codebook.signatures[:64] == crashed.codebook.signatures).all()


def test_growth_made_meanwhile_is_not_overwritten(tmp_path):
    old = create_network(tmp_path, SETTINGS, seed=1)
    ours = grown_network(old, 8)
    save_growth(old, grown_network(old, 9))
    theirs = contents(tmp_path)
    with pytest.raises(InputError, match="meanwhile"):
        save_growth(old, ours)
    assert contents(tmp_path) == theirs
