import hashlib
import json
import random
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from operator import and_
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from rig import network, travel

from node_firmware import wire
from node_firmware.schemes import ncee
from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.schemes.ncee import ncee_symbols
from rsu_decoder.schemes.ncee_steps import module_source

GOLDEN = Path(__file__).parents[1] / "golden"


def test_the_field_has_the_papers_size_at_every_width():
    base = network().shared_config
    for symbols in range(1, 257):
        for hops in range(32):
            size = ncee.field_bytes(replace(base, parameters=(symbols,)), hops)
            assert size == -(-symbols * hops.bit_length() // 8)


def generated(symbols, max_hops):
    module = {}
    exec(module_source(symbols, max_hops), module)
    return SimpleNamespace(**module)


def fields_along(scheme, symbols, signatures):
    config = SimpleNamespace(parameters=(symbols,), max_hops=len(signatures))
    packet, fields = bytearray(b"head"), []
    for hops, (step, bits) in enumerate(zip(scheme.steps(config), signatures, strict=True), 1):
        config.signatures = (bits % 2**symbols).to_bytes(-(-symbols // 8), "little")
        packet = packet.ljust(4 + scheme.field_bytes(config, hops), b"\0")
        step(packet, scheme.edge(config, 0))
        fields.append(bytes(packet))
    return fields


@pytest.mark.parametrize("max_hops", [1, 2, 3, 4, 7, 8, 17, 31])
def test_the_generated_steps_give_the_plain_ones_bytes_at_every_size(max_hops):
    rng = random.Random(max_hops)
    for symbols in (*range(1, 50), 62, 64, 77, 130):
        tuned = generated(symbols, max_hops)
        for thinning in range(3):  # all ones, fair bits, sparse
            draws = ([rng.getrandbits(symbols) for _ in range(thinning)] for _ in range(max_hops))
            signatures = [reduce(and_, draw, -1) for draw in draws]
            assert fields_along(tuned, symbols, signatures) == fields_along(
                ncee, symbols, signatures
            )


@given(st.integers(1, 256), st.lists(st.integers(0, 2**256 - 1), min_size=1, max_size=31))
def test_the_generated_steps_equal_the_plain_ones(symbols, signatures):
    tuned = generated(symbols, len(signatures))
    assert fields_along(tuned, symbols, signatures) == fields_along(ncee, symbols, signatures)


def test_release_1s_fields_are_still_made():
    golden = json.loads((GOLDEN / "format2" / "ncee-fields-of-release-1.json").read_text())
    for symbols, signatures, fields in golden:
        made = fields_along(generated(symbols, len(signatures)), symbols, signatures)
        assert [field[4:].hex() for field in made] == fields


@settings(max_examples=100)
@given(st.integers(1, 70), st.lists(st.integers(0, 2**70 - 1), min_size=1, max_size=31))
@example(10, [2**10 - 1] * 4)
@example(10, [0x2A5, 0x3C3, 0x0FF, 0x181])
@example(16, [2**16 - 1] * 7)
@example(15, [0x7A5C, 0x33CC, 0x0FF0, 0x5555, 0x7E7E, 0x1234, 0x7FFF])
@example(6, [2**6 - 1] * 31)
@example(23, [2**23 - 1] * 31)
def test_the_field_holds_the_sum_after_every_hop(symbols, signatures):
    config = replace(network().shared_config, parameters=(symbols,), max_hops=len(signatures))
    head = b"header and payload"
    packet, total = bytearray(head), [0] * symbols
    for hops, (step, bits) in enumerate(zip(ncee.steps(config), signatures, strict=True), 1):
        bits &= (1 << symbols) - 1
        config.signatures = bits.to_bytes(-(-symbols // 8), "little")
        packet = packet.ljust(len(head) + ncee.field_bytes(config, hops), b"\0")
        step(packet, ncee.edge(config, 0))
        total = [value + (bits >> at & 1) for at, value in enumerate(total)]
        assert packet.startswith(head)
        assert ncee_symbols(bytes(packet[len(head) :]), symbols, hops) == total


@given(st.integers(1, 40), st.integers(1, 17), st.data())
def test_a_corrupt_field_spoils_nothing_else(symbols, max_hops, data):
    config = replace(network().shared_config, parameters=(symbols,), max_hops=max_hops)
    config.signatures = ((1 << symbols) - 1).to_bytes(-(-symbols // 8), "little")
    hops = data.draw(st.integers(0, max_hops - 1))
    size = ncee.field_bytes(config, hops)
    field = data.draw(st.binary(min_size=size, max_size=size))
    packet = bytearray(b"head" + field.ljust(ncee.field_bytes(config, hops + 1), b"\0"))
    for scheme in (generated(symbols, max_hops), ncee):
        scheme.steps(config)[hops](packet, scheme.edge(config, 0))
    assert packet.startswith(b"head")


@pytest.mark.parametrize("variant", ["paper", "one-digest"])
@pytest.mark.parametrize(("bits", "hashes"), [(24, 1), (21, 4), (300, 8)])
def test_bloom_sets_the_bits_that_the_wire_format_page_gives(variant, bits, hashes):
    net, path = network(scheme="bloom", bloom=(bits, hashes, variant)), (5, 2, 7, 0)
    packet = travel(net, path)
    expected = 0
    for tail, head in pairwise(path):
        edge = hashlib.sha256(b"edge" + net.secrets.node_key(tail) + bytes([head])).digest()[:16]
        for index in range(hashes):
            salt, word = (index, 0) if variant == "paper" else (0, index)
            digest = hashlib.sha256(packet[: wire.HOPS_AT] + edge + bytes([salt])).digest()
            expected |= 1 << int.from_bytes(digest[2 * word : 2 * word + 2], "big") % bits
    assert int.from_bytes(packet[-((bits + 7) // 8) :], "big") == expected


def test_three_relays_take_twelve_bits_of_list():
    packet = travel(network(15, 4, "list", "off"), (3, 14, 2, 9, 0), b"")
    assert packet[wire.HEADER_BYTES :] == bytes([0x2E, 0x09])


@pytest.mark.parametrize(
    ("scheme", "module"), [("ncee", "ncee"), ("bloom", "bloom"), ("list", "idlist")]
)
def test_a_node_carries_only_its_scheme_and_its_own_secrets(scheme, module):
    net = network(scheme=scheme)
    image = node_image(net.node_config(3))
    carried = {name.rpartition("/")[2] for name in image if "/schemes/" in name}
    assert {name.removesuffix(".py").split("_")[0] for name in carried - {"__init__.py"}} == {
        module
    }
    assert not any("probe" in name for name in image)
    config = image["lib/ncee_config.py"].decode()
    assert repr(net.secrets.node_key(3)) in config
    for secret in (net.secrets.node_key(4), net.secrets.master, net.secrets.link_key):
        assert repr(secret) not in config
