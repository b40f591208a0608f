"""Cuts a byte stream into API frames. No I/O.

A frame is 7E, a two-byte length, the body and a checksum. Each 7E is tried in turn, and one that
starts no frame costs only itself. What is decided depends on the bytes alone, never on how they
were chunked: where more bytes could change a decision, it waits for them.

- AP=2 escapes every 7E within a frame, so nothing that precedes a frame can swallow it.
- At AP=1 the checksum of a cut frame passes once in 256 times, over the frames that follow it. So a
  reading that has another whole frame in it stands only if it ends cleanly.
- With no mode given, the escaped reading is tried first. The last frame that could be read in only
  one way sets `seen_mode`, which settles doubtful cases.
"""

import re
from typing import Literal, NamedTuple

from digi.xbee.packets.aft import ApiFrameType

ApiMode = Literal[1, 2]

MAX_BODY_BYTES = 512  # no XBee 3 firmware carries over 255 bytes of payload in a frame

_START = 0x7E
_SPECIAL = b"\x7e\x11\x13\x7d"  # 7D last, so that unescaping cannot make a new escape
_ESCAPES = [(bytes((0x7D, byte ^ 0x20)), bytes((byte,))) for byte in _SPECIAL]
_ESCAPE = re.compile(rb"\x7d[\x5e\x31\x33\x5d]")
_ESCAPED_RUN = re.compile(rb"(?:[^\x7e\x11\x13\x7d]+|\x7d[\x5e\x31\x33\x5d])*")
_MAX_ESCAPED_BYTES = 1 + 2 * (MAX_BODY_BYTES + 3)
_FRAME_TYPES = frozenset(kind.code for kind in ApiFrameType)


class _Reading(NamedTuple):
    body: bytes
    end: int


class _NeedMoreError(Exception):
    """The bytes so far do not decide."""


class Framer:
    """Gives bodies: a frame's type and data, unescaped, with the checksum verified."""

    def __init__(self, api_mode: ApiMode | None = None) -> None:
        self.api_mode = api_mode
        """None tells the mode from the bytes. It may be set at any time."""
        self.seen_mode: ApiMode | None = None
        self.discarded = 0
        """Bytes that were part of no frame."""
        self._buffer = b""
        self._final = False

    @property
    def pending(self) -> int:
        """Bytes held back; never more than about three frames' worth."""
        return len(self._buffer)

    def feed(self, data: bytes) -> list[bytes]:
        self._buffer += data
        return self._scan(final=False)

    def settle(self) -> list[bytes]:
        """The line is quiet: release frames stuck behind a cut one, but keep a last part."""
        return self._scan(final=True)

    def flush(self) -> list[bytes]:
        """The stream has ended."""
        bodies = self.settle()
        self.discarded += len(self._buffer)
        self._buffer = b""
        return bodies

    def _scan(self, *, final: bool) -> list[bytes]:
        self._final = final
        buffer, bodies = self._buffer, []
        done = at = 0
        try:
            while (at := buffer.find(_START, at)) >= 0:
                reading = self._choose(at)
                if reading is None:
                    at += 1
                else:
                    bodies.append(reading.body)
                    self.discarded += at - done
                    done = at = reading.end
            at = done if final else len(buffer)
        except _NeedMoreError:
            pass
        self.discarded += at - done
        self._buffer = buffer[at:]
        return bodies

    def _choose(self, at: int) -> _Reading | None:
        if self.api_mode != 1 and (reading := self._escaped(at)):
            if reading.end - at > len(reading.body) + 4:
                self.seen_mode = 2
            return reading
        if self.api_mode != 2 and (reading := self._plain(at)) and self._stands(at, reading.end):
            self.seen_mode = 1
            return reading
        return None

    def _escaped(self, at: int) -> _Reading | None:
        run = _ESCAPED_RUN.match(self._buffer, at + 1, at + _MAX_ESCAPED_BYTES)
        assert run  # the pattern matches the empty string
        data = run[0]
        if 0x7D in data:
            for escape, byte in _ESCAPES:
                data = data.replace(escape, byte)
        length = int.from_bytes(data[:2], "big")
        if len(data) >= 2 and not 0 < length <= MAX_BODY_BYTES:
            return None
        if len(data) < length + 3:
            if self._buffer[run.end() : run.end() + 2] in (b"", b"\x7d"):
                self._need_more()
            return None
        frame = data[: length + 3]
        if sum(frame[2:]) & 255 != 255:
            return None
        escapes = len(frame) - len(frame.translate(None, _SPECIAL))
        return _Reading(frame[2:-1], at + 1 + len(frame) + escapes)

    def _plain(self, at: int) -> _Reading | None:
        buffer = self._buffer
        head = buffer[at + 1 : at + 4]
        if head and head[0] > MAX_BODY_BYTES >> 8:
            return None
        length = int.from_bytes(head[:2], "big")
        if len(head) == 3 and not (0 < length <= MAX_BODY_BYTES and head[2] in _FRAME_TYPES):
            return None
        end = at + length + 4
        if end > len(buffer):
            self._need_more()
            return None
        if sum(buffer[at + 3 : end]) & 255 != 255:
            return None
        return _Reading(buffer[at + 3 : end - 1], end)

    def _stands(self, at: int, end: int) -> bool:
        """Whether a plain reading is a frame, and not a checksum that passed by chance."""
        buffer, mode = self._buffer, self.api_mode or self.seen_mode
        if mode == 2 and _ESCAPE.search(buffer, at, end):
            return False
        holds_frame = False
        while (at := buffer.find(_START, at + 1, end)) >= 0:
            if mode != 1 and self._escaped(at):
                return False
            if inner := self._plain(at):
                if inner.end >= end:
                    return False
                holds_frame = True
        if not holds_frame:
            return True
        if end == len(buffer):
            self._need_more()
        return end == len(buffer) or buffer[end] == _START

    def _need_more(self) -> None:
        if not self._final:
            raise _NeedMoreError
