"""The one place where a user's text file becomes a string."""

import codecs
from pathlib import Path

from rsu_decoder.common.errors import InputError

MAX_TEXT_BYTES = 64 * 2**20  # a file is held whole, and a Raspberry Pi has little memory

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, *, limit: int = MAX_TEXT_BYTES, ascii_data: bool = False) -> str:
    """The file's text with "\\n" line ends.

    Set `ascii_data` when only titles and comments can hold other letters: a legacy code page then
    cannot change the meaning, so it is let through.
    """
    try:
        with open(path, "rb") as file:
            raw = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if len(raw) > limit:
        raise InputError(f"{path} is over the limit of {limit / 2**20:g} MiB; split it")
    return decode_text(raw, str(path), ascii_data=ascii_data)


def decode_text(raw: bytes, name: str, *, ascii_data: bool = False) -> str:
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, "replace" if ascii_data else "strict")
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(f"{name}, line {line}: not UTF-8 text; save the file as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{name} is not a text file; save it as plain text or CSV")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").rstrip("\x1a")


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
