"""Raises the rate of an RSU's serial line, as far as the line stays clean under load.

All goes by API frames, whose checksums keep noise from being taken for a command. A rate is saved
only after its test, so until then a reset brings the radio back to the rate that it had.
"""

import logging
import random
import time

from ncee_tools.at_client.serial_line import Line
from ncee_tools.at_client.session import REPLY_S
from rsu_decoder.common.errors import RadioError
from rsu_decoder.common.progress import Progress
from rsu_decoder.network.settings import BAUD_RATES
from rsu_decoder.serial_api.frames import AtReply, EventStream, at_frame

BURSTS = 60  # 18 KB in all, which shows a line that spoils one byte in 4,000
_NAMES_PER_BURST = 4  # 150 bytes: there is no flow control, and a radio's buffer holds about 430
_NAME_BYTES = 20
_NAME_CHARACTERS = range(0x2D, 0x7F)
_TRIES = 5
_RETRY_S = 0.4

_log = logging.getLogger(__name__)


def speed_up(line: Line, max_baud: int, progress: Progress) -> None:
    """Leaves the radio and `line` at the rate that was kept. The radio must be at AP=2."""
    slow = line.baud
    for baud in reversed(BAUD_RATES):
        if slow < baud <= max_baud and line.can_run_at(baud) and _switch(line, baud):
            is_clean = _is_clean(line, progress)
            _reset(line, slow)  # which also undoes the test's changes
            if is_clean and _switch(line, baud) and _status(line, "WR") == 0:
                return
            if line.baud != slow:
                _reset(line, slow)
            _log.warning("The line is not clean at %d baud, so it runs slower", baud)


def _switch(line: Line, baud: int) -> bool:
    """False where the radio has no such rate. It answers at the old one, if that gets through."""
    return not _status(line, "BD", bytes((BAUD_RATES.index(baud),))) and line.set_baud(baud)


def _is_clean(line: Line, progress: Progress) -> bool:
    """Sets the radio's name and reads it back, many times over: no other value is as long."""
    draw = random.Random(0)
    for done in range(BURSTS):
        progress(f"Trying {line.baud} baud", done, BURSTS)
        names = [
            bytes(draw.choices(_NAME_CHARACTERS, k=_NAME_BYTES)) for _ in range(_NAMES_PER_BURST)
        ]
        values = [value for name in names for value in (name, b"")]
        answers = [answer for name in names for answer in (b"", name)]
        line.discard()
        line.write(
            b"".join(at_frame("NI", 2, frame_id=n, value=v) for n, v in enumerate(values, 1))
        )
        wanted = [AtReply(n, "NI", 0, answer) for n, answer in enumerate(answers, 1)]
        if _replies(line, "NI", len(wanted), REPLY_S) != wanted:
            return False
    return True


def _reset(line: Line, saved_baud: int) -> None:
    fast = line.baud
    for _ in range(_TRIES):
        line.set_baud(fast)
        _status(line, "FR", timeout_s=_RETRY_S)
        line.set_baud(saved_baud)
        if any(_status(line, "AP", timeout_s=_RETRY_S) == 0 for _ in range(_TRIES)):
            return
    raise RadioError(
        f"the radio on {line.name} cannot be reached at {fast} baud; press its reset button, "
        f"which brings it back to {saved_baud}, and flash again with --max-baud {saved_baud}"
    )


def _status(line: Line, name: str, value: bytes = b"", timeout_s: float = REPLY_S) -> int | None:
    """Of one AT command: 0 for OK, and None with no answer."""
    line.discard()
    line.write(at_frame(name, 2, value=value))
    replies = _replies(line, name, 1, timeout_s)
    return replies[0].status if replies else None


def _replies(line: Line, name: str, last_id: int, timeout_s: float) -> list[AtReply]:
    """Up to the one with this frame id. Packets from the air may come between them."""
    stream, deadline = EventStream(), time.monotonic() + timeout_s
    replies: list[AtReply] = []
    while not (replies and replies[-1].frame_id == last_id):
        if not (data := line.read_until(rb".+", deadline - time.monotonic())):
            break
        events = stream.feed(data) + stream.settle()
        replies += [e for e in events if isinstance(e, AtReply) and e.command == name]
    return replies
