"""The MicroPython console of a radio at AP=4: watching a node start, and running code on it."""

import re
import time
from typing import Any, NamedTuple

from ncee_tools.at_client.serial_line import Line
from ncee_tools.at_client.session import Session
from rsu_decoder.common import syntax
from rsu_decoder.common.errors import RadioError

REPL_MODE = 4  # of AP
START_S = 60.0  # a radio compiles source files slowly
NO_OUTPUT = "it never said that it was running"
_PROMPT_S = 5.0
_CHUNK_BYTES, _CHUNK_PAUSE_S = 128, 0.005  # its input buffer is small, and there is no flow control
_RUNNING = rb"ncee node (\d+) running\r\n"


class Start(NamedTuple):
    """`node` is None when the firmware did not start; `error` may also be the application's."""

    node: int | None
    error: str | None


class RemoteError(RadioError):
    """Code raised an exception on the radio."""


def watch_start(line: Line) -> Start:
    """Call just after a reset. A prompt alone means nothing: applying AP=4 may print one."""
    output = line.read_until(_RUNNING + rb"|\n\w*(Error|Exception|Exit)\b.*>>> ", START_S) or b""
    if running := re.search(_RUNNING, output):
        failure = re.search(r"app error: (.*)", _text(output))
        lines = re.findall(r'ncee_(?:app|\d+)\.py", line (\d+)', _text(output))
        where = f" in line {lines[-1]}" if lines else ""
        return Start(int(running[1]), failure[1].strip() + where if failure else None)
    errors = re.findall(r"^\w*(?:Error|Exception|Exit)\b.*", _text(output), re.MULTILINE)
    return Start(None, errors[-1].strip() if errors else NO_OUTPUT)


class RawRepl:
    """Stops whatever program is running, with ATPY^: a node takes no notice of Ctrl-C."""

    def __init__(self, session: Session) -> None:
        self._line = line = session.line
        for _ in range(2):
            session.ask("PY^")
            session.leave()
            line.write(b"\x03")  # drops any half-typed line
            line.read_until(rb">>> ", _PROMPT_S)
            line.write(b"\x01")
            if line.read_until(rb"raw REPL[^>]*>", _PROMPT_S):
                return
        raise RadioError(f"the program on {line.name} did not stop; flash it again")

    def execute(self, source: str, timeout_s: float = _PROMPT_S) -> str:
        """What the code printed."""
        data = source.encode() + b"\x04"
        for at in range(0, len(data), _CHUNK_BYTES):
            self._line.write(data[at : at + _CHUNK_BYTES])
            time.sleep(self._line.duration_s(_CHUNK_BYTES) + _CHUNK_PAUSE_S)
        reply = self._line.read_until(rb"OK.*\x04.*\x04>", timeout_s)
        if reply is None:
            raise RadioError(f"MicroPython on {self._line.name} stopped answering")
        printed, error, _ = _text(reply.partition(b"OK")[2]).rsplit("\x04", 2)
        if error.strip():
            raise RemoteError(error.strip().splitlines()[-1])
        return printed

    def value(self, expression: str, timeout_s: float = _PROMPT_S) -> Any:
        printed = self.execute(f"print(repr({expression}))", timeout_s)
        try:
            return syntax.literal(printed.strip().rpartition("\n")[2])
        except (SyntaxError, ValueError):
            raise RemoteError("the answer was garbled") from None


def _text(output: bytes) -> str:
    return output.decode(errors="replace").replace("\r\n", "\n")
