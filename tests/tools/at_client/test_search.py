"""Finding a port and a baud rate, and what is said when there is no radio to find."""

import io
import os
import time

import pytest
from ncee_tools.at_client import choice, search
from ncee_tools.at_client.identity import Identity, identify
from ncee_tools.at_client.serial_line import Line
from ncee_tools.at_client.session import open_session
from polling import wait_until
from virtual_radios import BAUDS, GUARD_MS, radios_fixture  # noqa: F401

from rsu_decoder.common.errors import InputError
from rsu_decoder.serial_api.port import Candidate

ONE = [Candidate("first", "adapter")]
TWO = [*ONE, Candidate("second", "\x1b[2Jadapter")]


def is_found(radio):
    with open_session(radio.port, BAUDS) as session:
        return identify(session).address == radio.address


@pytest.mark.parametrize("saved", [{"BD": 5, "AP": 4}, {"GT": 400}], ids=str)
def test_an_unusual_radio_is_found(radios, saved):
    assert is_found(radios(saved=saved))


def test_a_break_reaches_a_radio_with_another_escape_character(radios, monkeypatch):
    def set_break(line, is_on):  # a pty carries none, so do what a break would
        if is_on:
            time.sleep(0.2)
            line.write(b"!!!")

    monkeypatch.setattr(Line, "set_break", set_break)
    monkeypatch.setattr(search, "BAUD_RATES", ())
    monkeypatch.setattr(search, "LONGEST_GUARD_S", 0)
    monkeypatch.setattr(search, "BREAK_GUARDS", 5000 / GUARD_MS)
    with open_session(radios(saved={"CC": ord("!")}).port, BAUDS) as session:
        monkeypatch.setattr(search, "find_command_mode", None)  # once is enough
        session.leave()
        assert session.number("CC") == ord("!")


def test_a_bootloader_is_named(radios):
    radio = radios()
    radio.command("%P", None)
    wait_until(lambda: radio.uart.baud == 115200)
    with pytest.raises(search.BootloaderError, match="reset button"):
        is_found(radio)


@pytest.mark.parametrize(
    ("noise", "message"), [(b"", "is silent"), (b"login: ", "something talks")]
)
def test_a_port_with_no_radio(radios, monkeypatch, noise, message):
    monkeypatch.setattr(search, "MARGIN_S", 0.02)
    monkeypatch.setattr(search, "LONGEST_GUARD_S", 0.02)
    master, slave = os.openpty()
    try:
        with (
            pytest.raises(search.SilentPortError, match=message),
            open_session(os.ttyname(slave), BAUDS, lambda *_: os.write(master, noise)),
        ):
            pass
    finally:
        os.close(master)
        os.close(slave)


@pytest.mark.parametrize(
    ("words", "version"),
    [
        ("MicroPython v1.12-1557-g91b5c0a on 2020-06-02; XBee3 802.15.4 with EFR32MG", (1, 12)),
        ("v1.20.0", (1, 20)),
        ("1.18", (1, 18)),
        ("CPython 3.11.7; virtual XBee 3", None),
        ("", None),
    ],
)
def test_the_micropython_version_is_read(words, version):
    assert Identity(bytes(8), 0x4247, 0x2014, words).python_version == version


@pytest.mark.parametrize(
    ("ports", "typed", "yes", "chosen"),
    [
        (ONE, "Y\n", False, "first"),
        (ONE, "\n", False, None),
        (ONE, None, False, None),
        (ONE, None, True, "first"),
        (TWO, " 2\n", False, "second"),
        (TWO, "3\n", False, None),
        (TWO, "", True, None),
        (TWO, None, True, None),
    ],
)
def test_only_the_user_chooses_a_port(monkeypatch, capsys, ports, typed, yes, chosen):
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    monkeypatch.setattr(choice, "can_ask", lambda: typed is not None)
    if chosen:
        assert choice.choose_port(ports, yes=yes) == chosen
    else:
        with pytest.raises(InputError, match="--port"):
            choice.choose_port(ports, yes=yes)
    assert "\x1b" not in capsys.readouterr().err
