from dataclasses import replace

import pytest
from roadside import small_network

from rsu_decoder.daemon.conversation import Conversation
from rsu_decoder.downlink.tuner import tuned
from rsu_decoder.network.radio_setup import wanted_settings
from rsu_decoder.network.secrets import Rekeying, Tuning
from rsu_decoder.serial_api.framer import Framer
from rsu_decoder.serial_api.frames import BROADCAST, AtReply, ModemStatus, Received
from testbed.virtual_xbee.api_frames import parse_transmit


def said(talk, now, mode=2):
    return Framer(mode).feed(talk.due(now, 1e9 + now, None))


def asked(bodies):
    return [body[2:4].decode() for body in bodies if body[0] == 0x08]


def answer(talk, names, now, **changes):
    values = wanted_settings(talk.network, 0) | {"VR": 0x200B} | changes
    for name in names:
        talk.hear(AtReply(1, name, 0, values[name].to_bytes(1 + (values[name] > 255), "big")), now)


@pytest.fixture
def talk():
    return Conversation(small_network(), 0)


@pytest.mark.parametrize("mode", [1, 2])
def test_queries_are_good_in_both_modes_and_never_ask_for_the_key(talk, mode):
    names = asked(said(talk, 0, mode))
    assert names == "AP VR ID CH CE SM MM MY A1 TO RR C8 BT EE".split()  # noqa: SIM905
    answer(talk, names, 0, AP=mode)
    assert (talk.faults, talk.api_mode) == ([], mode)


def test_a_rekeyed_radio_is_tuned_once_its_mode_is_known_and_again_after_a_reset(talk):
    def settings(now):
        return {body[2:4]: body[4:] for body in said(talk, now) if body[0] == 0x08 and body[4:]}

    rekeying = Rekeying(2, Tuning(1, 20), {1: b"\x7e" * 16 + b"b" * 16})
    talk.use(tuned(talk.network, rekeying), 0)
    for now in (0, 10):
        assert not settings(now)
        answer(talk, ["AP", "CH"], now)
        assert settings(now) == {b"CH": b"\x14", b"KY": b"\x7e" * 16}
        answer(talk, list(wanted_settings(talk.network, 0).keys() - {"KY"} | {"VR"}), now, CH=20)
        assert talk.faults == []
        assert not settings(now + 1)
        talk.hear(ModemStatus(0), now + 5)


def test_each_wrong_setting_is_named(talk):
    answer(talk, asked(said(talk, 0)), 0, CH=15, MY=0)
    assert talk.faults == [
        "CH (channel) is 0xF, not 0xC",
        "MY (16-bit address) is 0x0, not 0xFFFE",
    ]


def test_other_firmware_is_the_only_fault_worth_naming(talk):
    answer(talk, asked(said(talk, 0)), 0, VR=0x100A, CH=15)
    assert talk.faults == ["its firmware is zigbee, not 802.15.4"]


def test_missing_replies_are_asked_again_and_slow_ones_still_count(talk):
    answer(talk, [name for name in asked(said(talk, 0)) if name != "CH"], 0)
    assert [asked(said(talk, now)) for now in (2, 4, 6, 8)] == [["CH"], ["CH"], [], []]
    assert talk.faults == []
    answer(talk, ["CH"], 20, CH=11)
    assert talk.faults == ["CH (channel) is 0xB, not 0xC"]


def test_beacons_keep_their_pace_with_no_reply_or_transmit_status(talk):
    talk.hear(Received(b"", None), 0)
    requests = [parse_transmit(body) for now in range(1, 201) for body in said(talk, now)]
    beacons = [(one.frame_id, one.destination) for one in requests if one]
    assert beacons == [(0, BROADCAST)] * 40
    assert not talk.has_died


def test_no_ctrl_c_goes_to_a_port_that_may_be_a_nodes(talk):
    sent = b"".join(talk.due(now, 1e9 + now, None) for now in range(2000))
    assert b"\3" not in sent
    talk.hear(Received(b"", None), 2000)
    assert b"\3" in b"".join(talk.due(now, 1e9 + now, None) for now in range(2000, 4000))


def test_digimesh_beacons_go_one_hop():
    network = small_network()
    radio = replace(network.settings.radio, firmware="digimesh")
    talk = Conversation(replace(network, settings=replace(network.settings, radio=radio)), 0)
    talk.hear(Received(b"", None), 0)
    assert parse_transmit(said(talk, 1)[-1]).options == 0x40


def test_a_reset_starts_the_check_again(talk):
    answer(talk, asked(said(talk, 0)), 0)
    talk.hear(ModemStatus(1), 9)
    assert talk.api_mode is None
    assert "AP" in asked(said(talk, 9))


@pytest.mark.parametrize("still_delivers", [False, True])
def test_a_radio_is_dead_only_when_nothing_at_all_comes(talk, still_delivers):
    answer(talk, asked(said(talk, 0)), 0)
    for now in range(1, 70):
        said(talk, now)
        if still_delivers:
            talk.hear(Received(b"", None), now)
    assert talk.has_died != still_delivers


@pytest.mark.parametrize("last_heard", [0, 25, 59])
def test_a_radio_that_goes_mute_is_noticed_within_40_s(talk, last_heard):
    for now in range(last_heard + 40):
        names = asked(said(talk, now))
        if now <= last_heard:
            answer(talk, names, now)
            talk.hear(Received(b"", None), now)
            assert not talk.has_died
    assert talk.has_died
