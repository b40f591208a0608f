import os
import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from networks import make_settings
from savings import SAVINGS

from rsu_decoder.common.errors import InputError
from rsu_decoder.network.create import create_network
from rsu_decoder.network.network import Network


@pytest.fixture
def net(tmp_path):
    return create_network(tmp_path / "net", make_settings(6, 3, symbols=12), seed=1)


def edited(net, old, new):
    path = net.folder / "network.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))
    return Network.open(net.folder)


@pytest.mark.parametrize("save", SAVINGS)
def test_settings_read_the_same_however_they_are_saved(net, save):
    net = net.with_name(2, "Brücke")
    path = net.folder / "network.toml"
    path.write_bytes(SAVINGS[save](path.read_text(encoding="utf-8")))
    assert Network.open(net.folder).settings == net.settings


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("max_hops", "Max-Hops"),
        ("[radio]", "[RADIO]"),
        ('"ncee"', '"NCEE"'),
        ("= 6", '= "6"'),
        ("= 10 ", '= "10,0" '),
    ],
)
def test_letter_case_and_quoted_numbers_do_not_matter(net, old, new):
    assert edited(net, old, new).settings == net.settings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("channel =", "chanel =", r"line \d+: radio.chanel .* did you mean 'channel'"),
        ("\n[routing]", "\n[routng]", "did you mean 'routing'"),
        ("channel = 12", "channel = 27", r"line \d+: radio.channel .* from 11 to 26"),
        ('"source"', '"sorce"', "did you mean 'source'"),
        ("reading_s = 10", "reading_s = 0,5", r"line \d+: not TOML"),
        ("encrypt = true", 'encrypt = "no"', "true or false"),
        ("max_hops = 3", "", "max_hops is missing"),
        ("format = 2", "format = 3", "newer ncee"),
        ("nodes = 6", "nodes = 7", "ncee grow"),
        ("symbols = 12", "symbols = 13", "symbols = 12"),
        ("# next_hop = { 1 = 0,", "next_hop = { 1 = 2,", "makes a loop"),
        ("# next_hop = {", "next_hop = { 3 = 2, 4 = 3,", "node 4 over max_hops"),
        ("# links = [[1,", "links = [[9,", "ids end at 5"),
        ('# 1 = "bridge"', '1 = "a\\u001b[2J"', "unprintable character U.001B; remove it"),
        ('# 1 = "bridge"', '1 = "Pont\\u00a0Neuf"', "NO-BREAK SPACE; type a plain space"),
        ('# 1 = "bridge"', '1 = "12"', 'add a letter, as in "n12"'),
        ('# 1 = "bridge"', f'1 = "{"x" * 41}"', "41 characters; shorten it to 40"),
        ("# report_s = 300", "report_s = 0.2", "at least 1, or 0"),
        ("# leaves = [5, 6]", "leaves = [5, 6]", "leaves has node 6, but ids end at 5"),
        ("# leaves = [5, 6]", "leaves = [0]", "from 1 to 254"),
        ("# leaves = [5, 6]", "leaves = 5", "a list of node ids"),
        ("# [apps]", '[apps]\nall = "a.py"', "neither 'default' nor the id"),
        ("# [apps]", '[apps]\n9 = "a.py"', "apps has node 9"),
        ("symbols = 12", "symbol = 12", "did you mean 'symbols'"),
        ("symbols = 12", "symbols = 12\nid_bits = 9", "id_bits must be .* from 1 to 8"),
        ('# 1 = "bridge"', '1 = "x"\n2 = "X"', "two nodes one name"),
        ('# 1 = "bridge"', '1 = "rsu"', "two nodes one name"),
    ],
)
def test_a_wrong_setting_is_named(net, old, new, message):
    with pytest.raises(InputError, match=message):
        edited(net, old, new)


def test_an_edit_keeps_comments_and_a_wrong_one_changes_nothing(net):
    path = net.folder / "network.toml"
    comments = re.findall("#.*", path.read_text())
    net = net.with_name(2, "bridge")
    assert re.findall("#.*", path.read_text()) == comments
    with pytest.raises(InputError):
        net.with_name(3, "bridge")
    assert Network.open(net.folder).spell((3, 2, 0)) == "3 → bridge → RSU"
    assert net.find_node(" Bridge") == 2


@pytest.mark.skipif(os.name != "posix", reason="file modes")
def test_secrets_stay_the_owners_and_out_of_messages(net):
    net = net.with_key_revoked(2)
    for name in ("secrets.json", "codebook.npz"):
        assert (net.folder / name).stat().st_mode & 0o077 == 0
    assert repr(net.secrets.master) not in repr(net)
    assert repr(net.secrets.node_key(1)) not in repr(net.node_config(1))


@pytest.mark.parametrize("text", ["", "[]", '{"format": 1}', '{"format": 1, "master": "zz"}'])
def test_damaged_secrets_are_refused(net, text):
    (net.folder / "secrets.json").write_text(text)
    with pytest.raises(InputError, match="is damaged"):
        Network.open(net.folder)


def test_changes_made_side_by_side_are_all_kept(tmp_path):
    net = create_network(tmp_path / "net", make_settings(17, 3, symbols=16), seed=1)
    nodes = range(1, 17)

    def change(node):
        net.with_address(node, bytes([node] * 8))
        net.with_name(node, f"car {node}")
        net.with_key_revoked(node)

    with ThreadPoolExecutor(16) as pool:
        list(pool.map(change, nodes))
    after = Network.open(net.folder)
    assert after.addresses == {node: bytes([node] * 8) for node in nodes}
    assert after.settings.names == {node: f"car {node}" for node in nodes}
    assert after.secrets.revocations == dict.fromkeys(nodes, 1)


def test_a_radio_has_one_id(net):
    net.with_address(1, b"a" * 8).with_address(2, b"b" * 8).with_address(3, b"a" * 8)
    assert Network.open(net.folder).addresses == {2: b"b" * 8, 3: b"a" * 8}


def test_each_rsu_is_remembered_until_it_becomes_a_node(net):
    a, b, c = (letter * 8 for letter in (b"a", b"b", b"c"))
    for address in (a, b, a, c):
        net.with_address(0, address)
    assert Network.open(net.folder).rsu_addresses == (b, a, c)
    net.with_address(1, c).with_address(2, b)
    after = Network.open(net.folder)
    assert (after.rsu_addresses, after.addresses) == ((a,), {0: a, 1: c, 2: b})


def test_a_name_is_found_however_it_was_typed(net):
    net = net.with_name(1, "İzmir Straße").with_name(2, "Café").with_name(3, "Cafe")
    typed = ["izmir strasse", "İZMİR  STRASSE", "Cafe\u0301", "CAFÉ", "cafe"]
    assert list(map(net.find_node, typed)) == [1, 1, 2, 2, 3]
    assert net.with_name(4, "Izmir Strasse").find_node("izmir strasse") == 4


def test_oversized_settings_are_refused_with_a_fix_that_works(net):
    with pytest.raises(InputError, match="256 KiB; shorten its comments"):
        edited(net, "[names]", "# x\n" * 70_000 + "[names]")
