import pytest
from digi.xbee.packets.factory import build_frame
from hypothesis import given
from hypothesis import strategies as st

from rsu_decoder.serial_api.frames import (
    AtReply,
    ModemStatus,
    Received,
    at_frame,
    parse,
    transmit_frame,
)
from testbed.virtual_xbee.api_frames import receive_frame

WIDE = bytes.fromhex("0013A20041AEB54E")
SHORT = bytes(6) + b"\x12\x34"


@pytest.mark.parametrize("ao", [0, 1, 2])
@pytest.mark.parametrize("payload", [b"", b"x", bytes(range(102))])
@pytest.mark.parametrize(("sender", "known_as"), [(WIDE, WIDE), (SHORT, None)])
def test_every_receive_frame(ao, payload, sender, known_as):
    body = receive_frame(sender, payload, -70, ao=ao, escaped=False)[3:-1]
    assert parse(body) == Received(payload, known_as, -70 if ao == 2 else None)


def test_statuses_and_replies():
    assert parse(b"\x8a\x01").is_reset
    assert parse(b"\x8a\xee") == ModemStatus(0xEE)
    assert parse(b"\x88\x01CH\x00\x0c") == AtReply(1, "CH", 0, b"\x0c")
    assert parse(b"\x88\x01ZZ\x02") == AtReply(1, "ZZ", 2, b"")


@given(st.sampled_from(b"\x80\x81\x88\x89\x8a\x8b\x90\x91\x92"), st.binary(max_size=24))
def test_a_malformed_frame_gives_nothing_or_its_own_bytes(kind, data):
    event = parse(bytes([kind]) + data)
    assert not isinstance(event, Received) or data.endswith(event.payload)


def test_requests_are_laid_out_as_the_api_frame_tables_say():
    assert at_frame("NI", 1) == bytes.fromhex("7E 0004 08 01 4E49 5F")
    assert transmit_frame(WIDE, b"\x7e", 2) == bytes.fromhex(
        "7E 000F 10 00 007D33A20041AEB54E FFFE 00 00 7D5E CD"
    )


@pytest.mark.parametrize("ao", [0, 1, 2])
def test_digis_library_reads_a_receive_frame_the_same(ao):
    frame = receive_frame(WIDE, b"payload", -70, ao=ao, escaped=False)
    theirs, ours = build_frame(bytearray(frame)), parse(frame[3:-1])
    assert (ours.payload, ours.sender) == (theirs.rf_data, theirs.x64bit_source_addr.address)
    assert -(ours.rssi_dbm or 0) == getattr(theirs, "rssi", 0)
