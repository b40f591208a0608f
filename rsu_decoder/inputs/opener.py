"""Opens a user's file, gzipped or not, and never yields more of it than a limit."""

import gzip
import io
import os
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

from rsu_decoder.common.errors import InputError

_CHUNK_BYTES = 2**16
# Traces and tables shrink 5 to 30 times, and a bomb 1,000 times. Small files may do anything.
_MAX_GZIP_RATIO, _ANY_RATIO_BYTES = 200, 16 * 2**20
_GZIP = b"\x1f\x8b"
_OTHER_PACKINGS = {b"BZh9": "bzip2", b"\xfd7zXZ\0": "xz", b"\x28\xb5\x2f\xfd": "zstd"}


def read_bytes(path: Path, limit: int, fix: str = "split it") -> bytes:
    """The whole content. `fix` ends the message for a file over the limit."""
    with closing(read_chunks(path, limit, fix)) as chunks:
        return b"".join(chunks)


def read_chunks(path: Path, limit: int, fix: str = "split it") -> Generator[bytes, None, None]:
    """The content in pieces, unpacked if gzipped. It is read once, so it may be a pipe."""
    too_large = InputError(f"{path} is over the limit of {_size(limit)}; {fix}")
    total = 0
    try:
        with open(path, "rb") as file:
            if os.fstat(file.fileno()).st_size > limit:
                raise too_large
            for chunk in _unpacked(path, file):
                total += len(chunk)
                if total > limit:
                    raise too_large
                yield chunk
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path} is a cut or damaged gzip file; fetch or pack it again") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


class _Counted:
    """Counts what is read, as a pipe cannot tell its position."""

    def __init__(self, file: io.BufferedReader) -> None:
        self._file = file
        self.total = 0

    def read(self, size: int) -> bytes:
        data = self._file.read(min(size, 2**13))  # so that the count is of what was unpacked
        self.total += len(data)
        return data


def _unpacked(path: Path, file: io.BufferedReader) -> Iterator[bytes]:
    start = file.peek(8)
    for mark, packing in _OTHER_PACKINGS.items():
        if start.startswith(mark):
            raise InputError(f"{path} is packed with {packing}; unpack it, or use gzip")
    if not start.startswith(_GZIP):
        yield from iter(lambda: file.read(_CHUNK_BYTES), b"")
        return
    if file.seekable():
        # Unpacking is far quicker than parsing, so a bomb is looked for before any of it is parsed.
        for _ in islice(_gunzipped(path, file), _ANY_RATIO_BYTES // _CHUNK_BYTES + 1):
            pass
        file.seek(0)
    yield from _gunzipped(path, file)


def _gunzipped(path: Path, file: io.BufferedReader) -> Iterator[bytes]:
    packed = _Counted(file)
    with gzip.GzipFile(fileobj=packed, mode="rb") as unpacked:  # type: ignore[call-overload]
        while chunk := unpacked.read(_CHUNK_BYTES):
            if unpacked.tell() > max(_ANY_RATIO_BYTES, _MAX_GZIP_RATIO * packed.total):
                raise InputError(
                    f"{path} unpacks to over {_MAX_GZIP_RATIO} times its size, as a gzip bomb "
                    "does; if you trust it, unpack it first"
                )
            yield chunk


def _size(limit: int) -> str:
    if limit < 2**10:
        return f"{limit} bytes"
    return f"{limit / 2**20:g} MiB" if limit >= 2**20 else f"{limit / 2**10:g} KiB"
