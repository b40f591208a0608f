"""A radio's MicroPython: a thread that starts main.py if asked to, and then serves the REPL."""

import contextlib
import platform
import threading
import time
from pathlib import Path

from testbed.interpreters.child import GuestEnded, GuestError, Interpreter
from testbed.virtual_xbee.board import PowerOff, RealTimeBoard
from testbed.virtual_xbee.repl import Repl

_STUBBORN_S = 2.0  # code that touches no hardware never sees an interrupt, so it is ended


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
        if since is not None and time.monotonic() - since > _STUBBORN_S:
            self._kill()

    def _live(self, autostart: bool, bundle: str | None) -> None:
        repl = Repl(self._board.next_key, self._board.uart_write, self._run, self._banner)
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
