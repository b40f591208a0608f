"""Reads arrays from an .npz or .npy that anyone may have made.

`numpy.load` believes a header's shape and unpacks a member of any size. Here each size is checked
before memory is taken for it, and only numbers and text are read, so nothing is ever unpickled.
"""

import io
import warnings
import zipfile
import zlib
from collections.abc import Collection
from math import prod
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from rsu_decoder.common.errors import InputError

MAX_ENTRIES = 2**24  # in one array: 255 nodes with 256 symbols
MAX_FILE_BYTES = 160 * 2**20  # that many doubles, and their edges
_MAX_HEADER_BYTES = 4096  # NumPy writes 128
_MAX_ITEM_BYTES = 8
_MAX_TEXT_BYTES = 1024
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # zipfile unpacks others whole
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


def read_arrays(path: Path, names: Collection[str]) -> dict[str, NDArray[Any]]:
    """Those of the lower-case `names` that the file has, in any letter case."""
    raw = _read_file(path)
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = {m.filename.lower().removesuffix(".npy"): m for m in archive.infolist()}
            return {
                name: _read_member(archive, members[name], f"{path}: '{name}'")
                for name in names
                if name in members
            }
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(
            f"{path} is damaged or not an .npz file; restore it, or save it with numpy.savez"
        ) from None


def read_npy(raw: bytes, path: Path) -> NDArray[Any]:
    try:
        return _read_array(io.BytesIO(raw), str(path))
    except InputError:
        raise
    except _DAMAGE:
        raise InputError(f"{path} is damaged; save it again with numpy.save") from None


def _read_file(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path} is over the limit of {MAX_FILE_BYTES // 2**20} MiB")
        if not path.is_file():
            raise InputError(f"{path} is not a file; name an .npz file, such as NET/codebook.npz")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> NDArray[Any]:
    if member.compress_type not in _BOUNDED_METHODS:
        raise InputError(f"{name} is packed in an unusual way; save it with numpy.savez")
    with archive.open(member) as stream:
        return _read_array(stream, name)


def _read_array(stream: IO[bytes], name: str) -> NDArray[Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about a header's spelling, which a user cannot mend
        start = io.BytesIO(stream.read(_MAX_HEADER_BYTES))
        is_first = npy.read_magic(start) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, by_column, dtype = read_header(start)
        count, is_text = prod(shape), dtype.kind in "SU"
        if is_text:
            is_plain = count == 1 and dtype.itemsize <= _MAX_TEXT_BYTES
        else:
            is_plain = dtype.kind in "biuf" and dtype.itemsize <= _MAX_ITEM_BYTES
        if not is_plain:
            raise InputError(f"{name} has the type {dtype}; save it as integers or floats")
        if not 0 <= count <= MAX_ENTRIES:
            raise InputError(f"{name} has {count:,} entries; the limit is {MAX_ENTRIES:,}")
        data = start.read()
        # Asking for a byte more reaches the member's end, where its checksum is tested.
        data += stream.read(max(0, count * dtype.itemsize - len(data)) + 1)
    return np.frombuffer(data, dtype).reshape(shape, order="F" if by_column else "C")
