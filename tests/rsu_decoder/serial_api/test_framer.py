from itertools import pairwise

import pytest
from digi.xbee.packets.base import UnknownXBeePacket
from hypothesis import given, settings
from hypothesis import strategies as st

from rsu_decoder.serial_api.framer import MAX_BODY_BYTES, Framer
from testbed.virtual_xbee.api_frames import frame

awkward = st.lists(
    st.sampled_from(b"\x7e\x7d\x11\x13\x5e\x5d\x00\x01\x02\x80\x8a\xff") | st.integers(0, 255),
    max_size=24,
).map(bytes)
bodies = awkward.map(lambda data: b"\x90" + data)
whole_frames = st.builds(frame, bodies, escaped=st.booleans())
cut_frames = st.builds(lambda whole, at: whole[: at % len(whole)], whole_frames, st.integers(0, 99))
nested_frames = st.builds(lambda inner: frame(b"\x90" + inner, escaped=False), whole_frames)
noise = st.lists(awkward | cut_frames, max_size=4).map(b"".join)
streams = st.lists(awkward | cut_frames | whole_frames | nested_frames, max_size=8).map(b"".join)
modes = st.sampled_from([None, 1, 2])


def read(chunks, mode=None):
    framer = Framer(mode)
    found = [body for chunk in chunks for body in framer.feed(chunk)] + framer.flush()
    return found, framer.discarded


@pytest.mark.parametrize("escaped", [False, True])
@given(sent=st.lists(bodies, max_size=6))
def test_reads_what_digi_xbee_writes(sent, escaped):
    packets = [UnknownXBeePacket(body[0], bytearray(body[1:])) for body in sent]
    data = b"".join(packet.output(escaped=escaped) for packet in packets)
    assert read([data], 1 + escaped) == (sent, 0)
    assert read([data]) == (sent, 0)


@settings(max_examples=150)
@given(streams, st.lists(st.integers(0, 200)), modes)
def test_chunking_changes_nothing(data, cuts, mode):
    whole = read([data], mode)
    assert read([data[a:b] for a, b in pairwise([0, *sorted(cuts), len(data)])], mode) == whole
    assert read([bytes([byte]) for byte in data], mode) == whole


@settings(max_examples=150)
@given(streams, bodies, st.sampled_from([None, 2]))
def test_at_ap2_nothing_before_a_frame_costs_it(before, body, mode):
    assert read([before + frame(body, escaped=True)], mode)[0][-1:] == [body]


@given(noise, bodies)
def test_at_ap2_a_frame_is_given_as_its_last_byte_arrives(before, body):
    assert Framer(2).feed(before + frame(body, escaped=True))[-1:] == [body]


@pytest.mark.parametrize("mode", [None, 1, 2])
def test_a_false_header_holds_back_a_bounded_number_of_bytes(mode):
    framer = Framer(mode)
    for piece in [b"\x7e\x02\x00\x90", b"\x7e\xff\xff", b"\x7e", b"\x7d\x5e" * 99, b"x" * 99] * 3:
        for _ in range(30):
            framer.feed(piece)
            assert framer.pending < 4 * MAX_BODY_BYTES


def test_an_escaped_checksum_and_length():
    for body in (b"\x8a\xf7", b"\x8a\xf8", b"\x90" + bytes(16)):
        assert b"\x7d" in (data := frame(body, escaped=True))
        assert read([data]) == ([body], 0)


def test_a_quiet_line_frees_frames_behind_a_cut_one_and_keeps_a_last_part():
    framer, good = Framer(1), frame(b"\x8a\x06", escaped=False)
    assert framer.feed(b"\x7e\x00\x60\x90" + good + good[:4]) == []
    assert framer.settle() == [b"\x8a\x06"]
    assert framer.feed(good[4:]) == [b"\x8a\x06"]


def test_at_ap1_a_frame_inside_a_payload_is_not_taken_for_one():
    body = b"\x90hello" + frame(b"\x8a\x00", escaped=False) + b"!"
    assert read([frame(body, escaped=False)], 1) == ([body], 0)
