"""The one place where a user's text file, gzipped or not, becomes strings."""

import codecs
import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.opener import read_chunks

MAX_TEXT_BYTES = 64 * 2**20  # for a file that is held whole: a Raspberry Pi has little memory
MAX_STREAM_BYTES = 2**30

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_JSON = re.compile(r"^[ \t]*(?:#|//|```).*|,(?=\s*[]}])", re.MULTILINE)
_AS_WINDOWS = "ncee-windows-1252"


class TextFile:
    """Read once, piece by piece, so it may be a pipe. Line ends become "\\n".

    With `legacy`, bytes that are not UTF-8 are taken for Windows-1252, as Excel saves them.
    """

    def __init__(self, path: Path, limit: int = MAX_STREAM_BYTES, *, legacy: bool = False) -> None:
        self.path = path
        rest = _decoded(path, read_chunks(path, limit), _AS_WINDOWS if legacy else "strict")
        self.head = next(rest, "")
        """Enough of its start to tell its format."""
        self.pieces = chain([self.head], rest)

    def whole(self, limit: int = MAX_TEXT_BYTES) -> str:
        pieces, size = [], 0
        for piece in self.pieces:
            if (size := size + len(piece)) > limit:
                raise InputError(f"{self.path} is over the limit of {limit // 2**20} MiB; split it")
            pieces.append(piece)
        return "".join(pieces)

    def lines(self, longest: int) -> Iterator[str]:
        rest, number = "", 1
        for piece in self.pieces:
            *lines, rest = (rest + piece).split("\n")
            for line in lines + [rest] * (len(rest) > longest):
                if len(line) > longest:
                    raise InputError(
                        f"{self.path}, line {number}: longer than {longest} characters"
                    )
                yield line
                number += 1
        yield rest


def read_text(path: Path, *, limit: int = MAX_TEXT_BYTES) -> str:
    return "".join(TextFile(path, limit).pieces)


def tidy_json(text: str) -> str:
    """Without comment lines, Markdown fences and trailing commas, which only a note could miss."""
    return _NOT_JSON.sub("", text)


def _decoded(path: Path, chunks: Iterator[bytes], errors: str) -> Iterator[str]:
    first = next(chunks, b"")
    encoding = _encoding(first)
    decoder = codecs.getincrementaldecoder(encoding)(errors)
    newlines, lines = io.IncrementalNewlineDecoder(None, translate=True), 1
    for chunk in chain([first], chunks, [b""]):
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            lines += error.object[: error.start].decode(encoding, "replace").count("\n")
            raise InputError(
                f"{path}, line {lines}: not UTF-8 text; save the file as UTF-8"
            ) from error
        if "\0" in text:
            raise InputError(f"{path} is not a text file; save it as plain text or CSV")
        text = newlines.decode(text.replace("\r\r\n", "\n"), final=not chunk)
        lines += text.count("\n")
        yield text.replace("\ufeff", "").rstrip("\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as a zero beside each ASCII letter.
    head = raw[:200]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WINDOWS, _as_windows)
