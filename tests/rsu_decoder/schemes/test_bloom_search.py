"""Bloom recovery against trying every path, on filters that the firmware's own code fills."""

from dataclasses import replace
from itertools import pairwise, permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st
from networks import make_settings

from node_firmware import wire
from node_firmware.schemes import bloom
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.recovery.result import MAX_CANDIDATES
from rsu_decoder.schemes.bloom import VARIANTS, BloomSearch


class Network:
    def __init__(self, nodes, max_hops, *settings):
        self.config = NodeConfig.shared(
            make_settings(nodes, max_hops, scheme="bloom", bloom=settings)
        )
        self.keys = [bytes([node]) * 16 for node in range(nodes)]

    def search(self, **options):
        return BloomSearch(self.config.parameters, self.config.max_hops, self.keys, **options)

    def send(self, path, seq=1):
        """The header and the filter that reach the RSU."""
        packet = bytearray(header(path[0], 0, seq) + b"payload" + bytes(self.config.field_bytes(1)))
        for hop, (tail, head) in enumerate(pairwise(path)):
            config = replace(self.config, key=self.keys[tail])
            bloom.steps(config)[hop](packet, bloom.edge(config, head))
            packet[wire.HOPS_AT] += 1
        return bytes(packet[: wire.HEADER_BYTES]), bytes(packet[-self.config.field_bytes(1) :])


def header(source, hops, seq=1):
    return b"abc" + bytes([source]) + seq.to_bytes(5, "big") + bytes([hops])


@given(
    route=st.lists(st.integers(1, 5), min_size=1, max_size=4, unique=True),
    bits=st.integers(1, 40),
    hashes=st.integers(1, 5),
    variant=st.sampled_from(VARIANTS),
    seq=st.integers(0, 2**40 - 1),
    cover=st.booleans(),
    knows_last_relay=st.booleans(),
)
def test_it_finds_what_trying_every_path_finds(
    route, bits, hashes, variant, seq, cover, knows_last_relay
):
    network, path = Network(6, 4, bits, hashes, variant), (*route, 0)
    head, field = network.send(path, seq)
    last_relay = path[-2] if knows_last_relay else None
    fitting = []
    for relays in permutations(set(range(1, 6)) - {path[0]}, len(path) - 2):
        other = (path[0], *relays, 0)
        theirs = network.send(other, seq)[1]
        inside = not any(a & ~b for a, b in zip(theirs, field, strict=True))
        if (theirs == field if cover else inside) and last_relay in (None, other[-2]):
            fitting.append(other)
    answer = network.search(cover=cover).recover(head, field, last_relay)
    if len(fitting) == 1:
        assert (answer.status, answer.path) == ("unique", path)
    else:
        assert (answer.status, answer.path) == ("ambiguous", None)
        assert set(answer.candidates) <= set(fitting)
        assert len(answer.candidates) == min(len(fitting), MAX_CANDIDATES)


def test_a_filter_fits_only_its_own_packet_and_keys():
    network, path = Network(15, 4, 96, 4), (3, 9, 1, 12, 0)
    head, field = network.send(path)
    assert network.search().recover(head, field).path == path
    assert network.search().recover(header(3, 4, seq=2), field).status == "inconsistent"
    assert network.search().recover(head, field, last_relay=9).status == "inconsistent"
    network.keys[9] = b"another key....."
    assert network.search().recover(head, field).status == "inconsistent"


@pytest.mark.parametrize(("source", "hops"), [(0, 2), (15, 2), (3, 0), (3, 5)])
def test_an_impossible_header_is_inconsistent(source, hops):
    search = Network(15, 4, 8, 1).search()
    assert search.recover(header(source, hops), b"\xff").status == "inconsistent"


def test_a_filter_of_all_ones_ends_within_the_budget():
    answer = Network(255, 31, 256, 16).search().recover(header(7, 31), b"\xff" * 32)
    assert (answer.status, answer.path) == ("undecided", None)
    assert "too full" in answer.detail
