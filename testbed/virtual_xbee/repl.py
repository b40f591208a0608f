"""MicroPython's prompt, with its paste and raw modes."""

import codeop
import warnings
from collections.abc import Callable

from rsu_decoder.common import syntax
from testbed.interpreters.child import GuestError

_RAW, _FRIENDLY, _CANCEL, _END, _PASTE = range(1, 6)  # Ctrl-A to Ctrl-E
_ENTER, _RUB_OUT = 0x0D, (0x08, 0x7F)
_MAX_SOURCE_BYTES = 32 * 1024  # a radio's whole heap


class Repl:
    def __init__(
        self,
        next_key: Callable[[], int],
        write: Callable[[bytes], None],
        run: Callable[[str, bool], str],
        banner: str,
    ) -> None:
        self._next_key = next_key
        self._write = write
        self._run = run
        self._banner = banner

    def serve(self) -> None:
        """Returns when the user asks for a soft reboot."""
        self._say(f"{self._banner}\n")
        lines: list[str] = []
        while True:
            self._say("... " if lines else ">>> ")
            line, key = self._read((_ENTER, _RAW, _FRIENDLY, _CANCEL, _END, _PASTE), echo=True)
            self._say("\n")
            lines = [*lines, line] if key == _ENTER else []
            if key == _END or (key == _RAW and not self._serve_raw()):
                self._say("soft reboot\n")
                return
            if key in (_RAW, _FRIENDLY):
                self._say(f"{self._banner}\n")
            elif key == _PASTE:
                self._paste()
            elif key == _ENTER and _is_complete(source := "\n".join(lines)):
                lines = []
                if source.strip():
                    self._say(self._attempt(source, _is_expression(source)))

    def run_program(self, source: str) -> None:
        self._say(self._attempt(source, False))

    def _paste(self) -> None:
        self._say("paste mode; Ctrl-C to cancel, Ctrl-D to finish\n=== ")
        source, key = self._read((_CANCEL, _END), echo=True)
        self._say("\n")
        if key == _END:
            self.run_program(source)

    def _serve_raw(self) -> bool:
        """False when it ends in a soft reboot."""
        key = _RAW
        while key != _FRIENDLY:
            if key == _RAW:
                self._say("raw REPL; CTRL-B to exit\n>")
            source, key = self._read((_RAW, _FRIENDLY, _CANCEL, _END), echo=False)
            if key == _END:
                self._say("OK")
                if not source:
                    return False
                self._say(f"\x04{self._attempt(source, False)}\x04>")
        return True

    def _read(self, ends: tuple[int, ...], *, echo: bool) -> tuple[str, int]:
        typed = bytearray()
        while (key := self._next_key()) not in ends:
            if echo and key in _RUB_OUT:
                self._say("\b \b" if typed else "")
                del typed[-1:]
            elif len(typed) < _MAX_SOURCE_BYTES and not (key == 0x0A and _ENTER in ends):
                typed.append(key)
                if echo:
                    self._write(b"\r\n=== " if key == _ENTER else bytes((key,)))
        text = typed.decode("ascii", "ignore") if _ENTER in ends else typed.decode(errors="ignore")
        return text.replace("\r\n", "\n").replace("\r", "\n"), key

    def _attempt(self, source: str, is_expression: bool) -> str:
        """What the prompt shows once the code has run."""
        try:
            result = self._run(source, is_expression)
        except GuestError as error:
            return f"Traceback (most recent call last):\n{error}\n"
        return "" if result == "None" else result + "\n"

    def _say(self, text: str) -> None:
        self._write(text.replace("\n", "\r\n").encode())


def _is_complete(source: str) -> bool:
    try:
        with warnings.catch_warnings(record=True):
            return codeop.compile_command(source) is not None
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        return True  # the interpreter will say what is wrong


def _is_expression(source: str) -> bool:
    try:
        syntax.parse_expression(source)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    return True
