"""Captures: a radio's raw serial bytes, with nothing added."""

import logging
import os
from collections import Counter
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import BinaryIO

from rsu_decoder.common.errors import InputError
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.stream import StreamDecoder

_CHUNK_BYTES = 2**14

_log = logging.getLogger(__name__)


def create_capture(path: Path, *, append: bool) -> BinaryIO:
    """Unbuffered, and for its owner alone, like the database."""
    try:
        return open(path, "ab" if append else "wb", 0, opener=lambda p, f: os.open(p, f, 0o600))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another file") from error


def open_capture(path: str | os.PathLike[str]) -> BufferedIOBase:
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(
            f"cannot read {path}: {error.strerror}; give a file written by --capture"
        ) from error


def decode_capture(file: BufferedIOBase, decoder: StreamDecoder) -> Iterator[list[Record]]:
    """In batches, as the bytes come, so a capture may be of any size or still growing in a pipe."""
    has_records = False
    while data := file.read1(_CHUNK_BYTES):
        yield (records := decoder.feed(data))
        has_records |= bool(records)
    yield (records := decoder.flush())
    if not (has_records or records):
        _say_why_empty(decoder.skipped)


def _say_why_empty(skipped: Counter[str]) -> None:
    if skipped["foreign"]:
        _log.warning("no packet is from this network; give the folder of the one that sent them")
    elif skipped.keys() == {"noise_bytes"}:
        _log.warning("there is no API frame in it; a capture is raw bytes, not hexadecimal text")
