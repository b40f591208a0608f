"""AT commands in command mode, which works whatever the radio's serial mode.

A running program may print meanwhile. Its lines end in CR LF and the radio's replies in CR alone,
and each command says what its reply looks like, so everything else is passed over.
"""

import contextlib
import re
import time
from collections.abc import Iterator, Sequence

from ncee_tools.at_client import search
from ncee_tools.at_client.serial_line import Line, open_line
from rsu_decoder.common.errors import RadioError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.network.radio_setup import WRITE_ONLY, AtValue
from rsu_decoder.network.settings import BAUD_RATES

REPLY_S = 3.0
_TRIES = 3
RESET_S = 0.4  # a radio resets 0.1 s after it says OK, and then starts up
_REFUSAL = re.compile(r"E[A-Z0-9]{2,}( .*)?")


class RefusedError(RadioError):
    """The radio answered a command with an error."""

    def __init__(self, port: str, command: str, reply: str) -> None:
        super().__init__(f"the radio on {port} answered AT{command} with {reply}")


class Session:
    """Enters command mode whenever a command needs it."""

    def __init__(self, line: Line, likely_bauds: Sequence[int], progress: Progress) -> None:
        self.line = line
        self.port = line.name
        search.find_command_mode(line, likely_bauds, progress)
        self._is_in_command_mode = True
        self._guard_s, self._escape = search.FACTORY_GUARD_S, b"+"
        with contextlib.suppress(RefusedError):
            self._guard_s = self.number("GT") / 1000
            self._escape = bytes((self.number("CC") & 255,))

    def ask(self, command: str, reply: str = "OK", timeout_s: float = REPLY_S) -> re.Match[str]:
        """The first line of the answer that matches the pattern `reply`."""
        shown = command[:2] if command[:2] in WRITE_ONLY else command
        for _ in range(_TRIES):
            self._enter()
            self.line.discard()
            self.line.write(f"AT{command}\r".encode())
            for text in self.reply_lines(timeout_s):
                if match := re.fullmatch(reply, text):
                    return match
                if _REFUSAL.fullmatch(text):
                    raise RefusedError(self.port, shown, text)
            self._is_in_command_mode = search.answers(self.line)
        raise RadioError(
            f"the radio on {self.port} does not answer AT{shown}; reset it, and try again"
        )

    def ask_at_length(self, command: str, reply: str) -> re.Match[str]:
        """For an answer that may have further lines, which must not be taken for the next."""
        match = self.ask(command, reply)
        self.ask("")
        return match

    def reply_lines(self, timeout_s: float) -> Iterator[str]:
        deadline = time.monotonic() + timeout_s
        while raw := self.line.read_until(rb"\r", deadline - time.monotonic()):
            if not self.line.skip(b"\n"):
                yield raw.decode("ascii", "replace").strip()

    def number(self, name: str) -> int:
        return int(self.ask(name, "[0-9A-Fa-f]+")[0], 16)

    def has(self, name: str) -> bool:
        try:
            self.number(name)
        except RefusedError:
            return False
        return True

    def set(self, name: str, value: AtValue) -> None:
        self.ask(name + at_text(value))

    def change_baud(self, baud: int) -> None:
        """Until the next reset, unless saved. Applies every pending setting."""
        code = BAUD_RATES.index(baud)
        if self.line.baud == baud and self.number("BD") == code:
            return
        previous = self.line.baud
        if not self.line.set_baud(baud):
            raise RadioError(f"{self.port} cannot run at {baud} baud; change radio.baud")
        self.line.set_baud(previous)
        self.set("BD", code)
        self.ask("AC")
        self.line.set_baud(baud)
        self._is_in_command_mode = any(search.answers(self.line) for _ in range(_TRIES))

    def reset(self) -> None:
        """Drops what was not saved, and stops any watchdog."""
        self.ask("FR")
        self._is_in_command_mode = False
        self.line.busy_until = time.monotonic() + RESET_S

    def leave(self) -> None:
        if self._is_in_command_mode:
            self._is_in_command_mode = False
            self.line.discard()
            self.line.write(b"ATCN\r")
            self.line.read_until(rb"OK\r", REPLY_S)

    def _enter(self) -> None:
        if not (self._is_in_command_mode or search.escape(self.line, self._guard_s, self._escape)):
            search.find_command_mode(self.line, [self.line.baud], silent)
        self._is_in_command_mode = True


def at_text(value: AtValue) -> str:
    """A value as command mode takes it."""
    if isinstance(value, int):
        return f"{value:X}"
    return value.hex().upper() if isinstance(value, bytes) else value


@contextlib.contextmanager
def open_session(
    url: str, likely_bauds: Sequence[int], progress: Progress = silent
) -> Iterator[Session]:
    with open_line(url) as line:
        session = Session(line, likely_bauds, progress)
        try:
            yield session
        finally:
            with contextlib.suppress(RadioError):
                session.leave()
