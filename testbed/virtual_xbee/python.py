"""A radio's MicroPython: a thread that starts main.py if asked to, and then serves the prompt."""

import codeop
import contextlib
import platform
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from rsu_decoder.common import syntax
from testbed.interpreters.child import GuestEnded, GuestError, Interpreter
from testbed.virtual_xbee.board import PowerOff, RealTimeBoard

STUBBORN_S = 2.0  # code that touches no hardware never sees an interrupt, so it is ended
_RAW, _FRIENDLY, _CANCEL, _END, _PASTE = range(1, 6)  # Ctrl-A to Ctrl-E
_ENTER, _RUB_OUT = 0x0D, (0x08, 0x7F)
_MAX_SOURCE_BYTES = 32 * 1024  # a radio's whole heap


def version_of(micropython: str | None) -> str:
    """What the radio claims: a release that loads the same bytecode as the interpreter."""
    return "MicroPython v1.20.0" if micropython else f"CPython {platform.python_version()}"


class Python:
    """Lasts from one soft reset to the next. Its interpreter starts when there is code to run."""

    def __init__(
        self, board: RealTimeBoard, flash: Path, micropython: str | None, banner: str
    ) -> None:
        self.wants_reboot = False
        self._board = board
        self._flash = flash
        self._micropython = micropython
        self._banner = banner
        self._interpreter: Interpreter | None = None
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()
        self._is_stopping = False

    def start(self, *, autostart: bool, bundle: str | None) -> None:
        self._board.switch(off=False)
        self._thread = threading.Thread(target=self._live, args=(autostart, bundle), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._is_stopping = True
        self._board.switch(off=True)
        self._kill()
        if self._thread:
            self._thread.join()

    def enforce_interrupt(self) -> None:
        since = self._board.interrupted_at
        if since is not None and time.monotonic() - since > STUBBORN_S:
            self._kill()

    def _live(self, autostart: bool, bundle: str | None) -> None:
        repl = _Prompt(self._board.next_key, self._board.uart_write, self._run, self._banner)
        with contextlib.suppress(PowerOff):
            if autostart and (program := bundle or self._main_program()):
                repl.run_program(program)
            repl.serve()
            self.wants_reboot = True
        self._discard_interpreter()

    def _main_program(self) -> str | None:
        if (self._flash / "main.py").exists():
            return "exec(open('main.py').read())"
        return "import main" if (self._flash / "main.mpy").exists() else None

    def _run(self, source: str, is_expression: bool) -> str:
        """The repr of the result; raises GuestError for the program's own exception."""
        with self._lock:
            if self._is_stopping:
                raise PowerOff
            if self._interpreter is None:
                self._interpreter = Interpreter(
                    self._board, self._flash, self._micropython, metered=True
                )
        self._board.set_running(True)
        try:
            if is_expression:
                return self._interpreter.evaluate(source)
            self._interpreter.execute(source)
            return "None"
        except GuestEnded:
            self._discard_interpreter()
            was_interrupted = self._board.interrupted_at is not None
            raise GuestError("KeyboardInterrupt: " if was_interrupted else "SystemExit: ") from None
        finally:
            self._board.set_running(False)

    def _kill(self) -> None:
        with self._lock:
            if self._interpreter:
                self._interpreter.kill()

    def _discard_interpreter(self) -> None:
        with self._lock:
            if self._interpreter:
                self._interpreter.close()
                self._interpreter = None


class _Prompt:
    """MicroPython's REPL, with its paste and raw modes."""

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
