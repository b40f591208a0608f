from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st
from roadside import small_network

from rsu_decoder.pipeline.stream import StreamDecoder
from testbed.traffic import Traffic
from testbed.virtual_xbee.api_frames import frame, receive_frame

seeds = st.integers(0, 999)
noise = st.lists(st.sampled_from(b"\x7e\x7d\x00\x20\x80") | st.integers(0, 255), max_size=20)


def decode(chunks, network=None):
    decoder = StreamDecoder(network or small_network())
    return [record for chunk in chunks for record in decoder.feed(chunk)] + decoder.flush()


@pytest.mark.parametrize("scheme", ["ncee", "bloom", "list"])
@pytest.mark.parametrize("escaped", [False, True])
@pytest.mark.parametrize("ao", [0, 1, 2])
def test_every_scheme_mode_and_frame_gives_the_path(scheme, escaped, ao):
    network = small_network(scheme=scheme, seal="path")
    sent = list(Traffic(network).at_random(30))
    records = decode([one.frame(escaped=escaped, ao=ao) for one in sent], network)
    assert [(r.path, r.seal, r.time) for r in records] == [(s.path, "ok", None) for s in sent]


@given(seeds, st.lists(noise, max_size=6), st.booleans(), st.lists(st.integers(0, 400)))
def test_any_chunking_gives_the_same_records(seed, gaps, escaped, cuts):
    sent = Traffic(small_network(), seed).at_random(len(gaps))
    data = b"".join(bytes(g) + s.frame(escaped=escaped) for g, s in zip(gaps, sent, strict=True))
    chunks = [data[a:b] for a, b in pairwise([0, *sorted(cuts), len(data)])]
    assert decode(chunks) == decode([data])


@given(seeds, st.lists(st.tuples(noise, st.integers(0, 25)), max_size=6))
def test_at_ap2_noise_and_cut_frames_cost_no_record(seed, gaps):
    sent = list(Traffic(small_network(), seed).at_random(len(gaps)))
    chunks = [
        bytes(gap) + one.frame()[:cut] + one.frame()
        for (gap, cut), one in zip(gaps, sent, strict=True)
    ]
    assert [record.packet for record in decode(chunks)] == [one.packet for one in sent]


@given(seeds, st.integers(0, 99), st.binary(min_size=1, max_size=8))
def test_a_damaged_packet_in_a_good_frame_never_passes_its_seal(seed, at, damage):
    network = small_network(seal="path")
    (sent,) = Traffic(network, seed).at_random(1)
    at %= len(sent.packet)
    packet = sent.packet[:at] + damage + sent.packet[at + len(damage) :]
    records = decode([receive_frame(bytes(8), packet, -40)], network)
    assert packet == sent.packet or not any(record.fresh for record in records)


def test_what_gives_no_record_is_counted():
    decoder = StreamDecoder(small_network())
    foreign = Traffic(small_network(nodes=7)).send((1, 0)).frame()
    assert decoder.feed(b"abc" + foreign + frame(b"\x90\x01", escaped=True)) == []
    assert decoder.skipped == {"noise_bytes": 3, "foreign": 1, "unreadable": 1}
