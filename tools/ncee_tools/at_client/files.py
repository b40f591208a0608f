"""A radio's file system, through ATFS. Paths are relative to /flash.

Digi promises only the shape of an error, so nothing here depends on which one it is.
"""

import contextlib
import hashlib
import re
import tempfile
from pathlib import Path, PurePosixPath

from digi.xbee.util import xmodem

from ncee_tools.at_client.search import BLOCK_BYTES, CANCEL_TRANSFER
from ncee_tools.at_client.serial_line import Line
from ncee_tools.at_client.session import REPLY_S, RefusedError, Session
from rsu_decoder.common.errors import RadioError
from rsu_decoder.network.radio_setup import file_room

_ENTRY = r"(<DIR>|\d+) (.+)"
_VERDICT = re.compile(r"OK$|E[A-Z0-9]{2}")  # after any last bytes of the transfer
_TRIES = 3
_FORMAT_S = 30.0
_MAX_DEPTH = 8  # ours go three deep


class RadioFiles:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._directories = {"."}
        self._files: set[str] = set()

    def sizes(self, directory: str = ".") -> dict[str, int]:
        """Every file under a directory, by its lower-case path: a radio ignores case."""
        sizes = {}
        for size, name in self._entries(directory):
            path = PurePosixPath(directory, name.lower())
            if size != "<DIR>":
                sizes[str(path)] = int(size)
            elif name not in ("./", "../") and len(path.parts) < _MAX_DEPTH:
                self._directories.add(str(path))
                with contextlib.suppress(RefusedError):  # a user's, with a name that ATFS refuses
                    sizes |= self.sizes(str(path))
        self._files |= sizes.keys()
        return sizes

    def free_bytes(self) -> int | None:
        rows, _ = self._table("FS INFO", r"(\d+) (.+)")
        return next((int(size) for size, name in rows if name.endswith("free")), None)

    def sha256(self, path: str) -> str:
        reply = self._session.ask(f"FS HASH {_absolute(path)}", r"sha256 +([0-9a-fA-F]{64})")
        return reply[1].lower()

    def holds(self, path: str, data: bytes) -> bool:
        return self.sha256(path) == hashlib.sha256(data).hexdigest()

    def remove(self, path: str) -> None:
        """It must be there."""
        self._session.ask(f"FS RM {_absolute(path)}")
        self._files.discard(path)

    def remove_directory(self, path: str) -> None:
        """With those inside it, which must hold no file."""
        inside = [name for name in self._directories if f"{name}/".startswith(f"{path}/")]
        for name in sorted(inside, reverse=True):
            self.remove(name)
            self._directories.remove(name)

    def format(self) -> None:
        self._session.ask("FS FORMAT confirm", ".*OK", _FORMAT_S)
        self._directories, self._files = {"."}, set()

    def upload(self, path: str, data: bytes) -> None:
        """Call `sizes` first. Returns once the radio's hash of the file is that of `data`."""
        for parent in map(str, reversed(PurePosixPath(path).parents)):
            if parent not in self._directories:
                self._session.ask(f"FS MD {_absolute(parent)}")
                self._directories.add(parent)
        for attempt in range(_TRIES):
            if attempt:
                self._files = set(self.sizes())
            if path in self._files:
                self.remove(path)  # a radio does not overwrite
            if self._put(path, data) and self.holds(path, data):
                return
            free = self.free_bytes()
            if free is not None and free < file_room(len(data)):
                raise RadioError(
                    f"the radio on {self._session.port} is full, and only formatting "
                    "gives space back; add --format, which erases every file"
                )
        raise RadioError(
            f"{path} did not reach the radio on {self._session.port} intact in {_TRIES} "
            "tries; check the cable, and flash again"
        )

    def _put(self, path: str, data: bytes) -> bool:
        try:
            self._session.ask(f"FS PUT {_absolute(path)}", ".*YMODEM.*")
        except RefusedError:
            return False
        _send(self._session.line, data)
        verdict = next(filter(_VERDICT.search, self._session.reply_lines(REPLY_S)), "")
        return verdict.endswith("OK")

    def _entries(self, directory: str) -> list[tuple[str, ...]]:
        for _ in range(_TRIES):
            rows, is_whole = self._table(f"FS LS {_absolute(directory)}", _ENTRY)
            if is_whole:  # a file that we never saw could be overwritten unasked
                return rows
        raise RadioError(
            f"the list of files from {self._session.port} is garbled; check the cable, "
            "and try again"
        )

    def _table(self, command: str, row: str) -> tuple[list[tuple[str, ...]], bool]:
        """The rows of a reply, and whether all came intact, up to the blank line that ends it."""
        first = self._session.ask(command, f"{row}|")
        if not first[0]:
            return [], True
        rows, is_intact = [first.groups()], True
        for text in self._session.reply_lines(REPLY_S + self._session.line.duration_s(4096)):
            if not text:
                return rows, is_intact
            if match := re.fullmatch(row, text):
                rows.append(match.groups())
            else:
                is_intact = False
        return rows, False


def _absolute(path: str) -> str:
    return str(PurePosixPath("/flash", path))


def _send(line: Line, data: bytes) -> None:
    """One YMODEM transfer by Digi's own sender, cancelled if it cannot be finished."""
    awaits_verdict = False

    def write(packet: bytearray) -> bool:
        nonlocal awaits_verdict
        line.discard()
        line.write(bytes(packet))
        awaits_verdict = True
        return True

    def read(size: int, timeout: float) -> bytes:
        # The sender would take the C that follows the header's ACK for a refusal of block 1.
        nonlocal awaits_verdict
        wanted = rb"[\x06\x15\x18]" if awaits_verdict else rb"[C\x18]"
        awaits_verdict = False
        timeout_s = max(timeout, REPLY_S) + line.duration_s(BLOCK_BYTES)
        return (line.read_until(wanted, timeout_s) or b"")[-1:]

    is_over = False
    try:
        # The folder is the owner's alone, which matters: one of these files holds keys.
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "file").write_bytes(data)
            xmodem.send_file_ymodem(str(Path(folder, "file")), write, read)
        is_over = True
    except xmodem.XModemException as error:
        is_over = isinstance(error, xmodem.XModemCancelException)  # by the radio
    finally:
        if not is_over:
            line.write(CANCEL_TRANSFER + b"\r")
