"""Gets a radio into command mode, at whatever baud rate and in whatever state it was left."""

import contextlib
import logging
import time
from collections.abc import Iterable, Sequence

from ncee_tools.at_client.serial_line import FACTORY_BAUD, Line, LineLostError
from rsu_decoder.common.errors import RadioError
from rsu_decoder.common.progress import Progress
from rsu_decoder.network.settings import BAUD_RATES

FACTORY_GUARD_S = 1.0
LONGEST_GUARD_S = 1.75  # GT at its most
UPLOAD_BAUD = 115200  # every USB adapter has it, and faster would need flow control
CANCEL_TRANSFER = b"\x18" * 5
BLOCK_BYTES = 1029  # the largest of YMODEM, with its number and CRC
MARGIN_S = 0.25  # for USB adapters, which hold bytes back, and for the two clocks
BREAK_GUARDS = 10.5  # the guides say six seconds, and Digi's own library holds it for ten
_WAKING_GUARDS = 3  # a leaf stays awake once the pin has woken it three times running
_BOOTLOADER_BAUD = 115200
_BOOTLOADER = rb"BL >|Gecko Bootloader"

_log = logging.getLogger(__name__)


class BootloaderError(RadioError):
    """The radio shows its bootloader's menu, and runs no firmware."""


class SilentPortError(RadioError):
    """Nothing on the port answers as an XBee does."""


def find_command_mode(line: Line, likely: Sequence[int], progress: Progress) -> None:
    """Leaves `line` at the radio's rate. The steps that disturb a radio least come first."""
    rates = list(dict.fromkeys([*likely, FACTORY_BAUD, _BOOTLOADER_BAUD]))
    others = [rate for rate in reversed(BAUD_RATES) if rate not in rates]
    steps = [(_escapes, rate) for rate in rates]
    # The usual rates come again, for a leaf that sleeps or a line that was not quiet at first.
    steps += [(_wakes_and_escapes, rate) for rate in rates]
    steps += [(_is_waiting, rate) for rate in (*rates, *others)]
    quick_steps = len(steps)
    steps.append((_ends_block, UPLOAD_BAUD))
    half = len(others) // 2  # a leaf that has been reset stays awake for only 20 s
    steps += [(_escapes, rate) for rate in (*others[:half], *rates, *others[half:])]
    steps += [(_escapes_slowly, rate) for rate in rates]
    steps.append((_answers_break, FACTORY_BAUD))
    for done, (attempt, rate) in enumerate(steps):
        progress("Finding the radio", done, len(steps))
        if done == quick_steps:
            _log.warning(
                "No answer at the usual baud rates; the others take half a minute. "
                "If this radio is a leaf, it may be asleep: press its reset button now"
            )
        if line.set_baud(rate) and attempt(line):
            return
    if line.has_heard_anything:
        raise SilentPortError(
            f"something talks on {line.name}, but it does not answer as an XBee at any baud rate; "
            "check that this is the radio's port, and that no getty or other program is reading it"
        )
    raise SilentPortError(
        f"{line.name} is silent at every baud rate; check that this is the radio's port, that the "
        "module has power and sits the right way round, then press its reset button and try again"
    )


def escape(line: Line, guard_s: float, character: bytes = b"+") -> bool:
    """Send the escape sequence between its two silences."""
    time.sleep(max(0, line.busy_until + guard_s + MARGIN_S / 2 - time.monotonic()))
    line.discard()
    line.write(character * 3)
    return _says_ok(line, guard_s + MARGIN_S) and answers(line)


def answers(line: Line, timeout_s: float = 4 * MARGIN_S) -> bool:
    """Whether the radio is in command mode."""
    line.discard()
    line.write(b"AT\r")
    return _says_ok(line, timeout_s)


def _escapes(line: Line) -> bool:
    return escape(line, FACTORY_GUARD_S)


def _wakes_and_escapes(line: Line) -> bool:
    line.pulse_dtr(_WAKING_GUARDS * FACTORY_GUARD_S)
    return _escapes(line)


def _escapes_slowly(line: Line) -> bool:
    return escape(line, LONGEST_GUARD_S)


def _is_waiting(line: Line) -> bool:
    """For a radio left in command mode, in a file transfer or in its bootloader."""
    line.discard()
    for words in _nudges(line):
        line.write(words)
        if _says_ok(line, MARGIN_S / 2):
            return answers(line)
    return False


def _ends_block(line: Line) -> bool:
    """For a radio cut off inside a block of an upload, which takes any byte for the rest of it."""
    line.write(CANCEL_TRANSFER[:1] * BLOCK_BYTES)
    time.sleep(line.duration_s(BLOCK_BYTES) + MARGIN_S)
    return _is_waiting(line)


def _nudges(line: Line) -> Iterable[bytes]:
    yield CANCEL_TRANSFER + b"\rAT\r"
    if line.baud == _BOOTLOADER_BAUD:
        yield b"\n\rAT\r"


def _answers_break(line: Line) -> bool:
    """The way in for a radio that sleeps, or has another escape character."""
    line.discard()
    with contextlib.suppress(LineLostError):  # not every adapter can send one
        line.set_break(True)
        try:
            said_ok = _says_ok(line, BREAK_GUARDS * FACTORY_GUARD_S)
        finally:
            line.set_break(False)
        return said_ok and answers(line)
    return False


def _says_ok(line: Line, timeout_s: float) -> bool:
    heard = line.read_until(rb"OK\r|" + _BOOTLOADER, timeout_s + line.duration_s(16))
    if heard and not heard.endswith(b"OK\r"):
        raise BootloaderError(
            f"the radio on {line.name} is at its bootloader's prompt; press its reset button, and "
            "if the prompt comes back, install its firmware again with XCTU's recovery tool"
        )
    return bool(heard)
