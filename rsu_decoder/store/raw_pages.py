"""Reads rows out of an SQLite file that SQLite gives up on.

Every page is tried by itself, so neither the header, the schema nor any tree is needed. The layout
is that of https://www.sqlite.org/fileformat.html.
"""

import os
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

_TABLE_LEAF, _INDEX_LEAF, _INDEX_INTERIOR = 13, 10, 2  # a WITHOUT ROWID table is an index
_WAL_HEADER, _FRAME_HEADER = struct.Struct(">8xI4x8s8x"), struct.Struct(">II8s8x")
_INTEGER_BYTES = (0, 1, 2, 3, 4, 6, 8)
_SECTOR = 512
_MAX_ROW_BYTES = 2**16

Row = tuple[int | None, list[Any]]
"""The rowid, if its table has them, and the values."""


class RawPages:
    def __init__(self, file: BinaryIO, wal: BinaryIO | None, size: int) -> None:
        self._file, self._wal, self._size = file, wal, size
        self._in_wal = _committed_frames(wal, size) if wal else {}
        self.count = max([-(-os.fstat(file.fileno()).st_size // size), *self._in_wal])

    def rows(self, number: int) -> Iterator[Row]:
        """Those that are whole, on the page with this number from 1."""
        page = self._page(number)
        kind, cells = page[0], int.from_bytes(page[3:5], "big")
        start = 12 if kind == _INDEX_INTERIOR else 8
        if kind in (_TABLE_LEAF, _INDEX_LEAF, _INDEX_INTERIOR) and start + 2 * cells < len(page):
            for at in struct.unpack_from(f">{cells}H", page, start):
                try:
                    yield self._cell(page, at + 4 * (kind == _INDEX_INTERIOR), kind == _TABLE_LEAF)
                except (IndexError, ValueError, struct.error):
                    continue

    def _page(self, number: int) -> bytes:
        file, at = self._file, (number - 1) * self._size
        if self._wal and number in self._in_wal:
            file, at = self._wal, self._in_wal[number]
        file.seek(at)
        return file.read(self._size).ljust(self._size, b"\0")

    def _cell(self, page: bytes, at: int, has_rowid: bool) -> Row:
        length, at = _varint(page, at)
        rowid, at = _varint(page, at) if has_rowid else (None, at)
        if length > _MAX_ROW_BYTES:
            raise ValueError("no row of ours")
        size, local = self._size, length
        most = size - 35 if has_rowid else (size - 12) * 64 // 255 - 23
        if length > most:
            least = (size - 12) * 32 // 255 - 23
            local = least + (length - least) % (size - 4)
            local = local if local <= most else least
        data, link = _intact(page, at, at + local), page[at + local : at + local + 4]
        while len(data) < length:
            if not 1 < (number := int.from_bytes(link, "big")) <= self.count:
                raise ValueError("its overflow is gone")
            page = self._page(number)
            data, link = data + _intact(page, 4, min(size, 4 + length - len(data))), page[:4]
        return rowid, _values(data)


def _intact(page: bytes, start: int, end: int) -> bytes:
    """No row of ours holds a sector of zeros, and none ends in one that it shares."""
    last = (end - 1) // _SECTOR * _SECTOR
    if end > len(page) or page.count(0, last, last + _SECTOR) == _SECTOR:
        raise ValueError("zeroed")
    return page[start:end]


def _values(data: bytes) -> list[Any]:
    body, at = _varint(data, 0)
    header_end, values = body, list[Any]()
    while at < header_end:
        kind, at = (data[at], at + 1) if data[at] < 128 else _varint(data, at)
        if kind >= 12:
            piece = data[body : (body := body + (kind - 12) // 2)]
            values.append(piece.decode() if kind & 1 else piece)
        elif kind == 7:
            values.append(struct.unpack(">d", data[body : (body := body + 8)])[0])
        elif kind > 7:
            values.append((0, 1)[kind - 8])
        else:
            piece = data[body : (body := body + _INTEGER_BYTES[kind])]
            values.append(int.from_bytes(piece, "big", signed=True) if kind else None)
    if body != len(data):
        raise ValueError("its values do not fill it")
    return values


def _varint(data: bytes, start: int) -> tuple[int, int]:
    value = 0
    for at in range(start, start + 8):
        value = value << 7 | data[at] & 127
        if data[at] < 128:
            return value, at + 1
    raise ValueError("larger than any of ours")


def _committed_frames(wal: BinaryIO, size: int) -> dict[int, int]:
    """Where the newest copy of each page lies in the log."""
    wal.seek(0)
    its_size, salt = _WAL_HEADER.unpack(wal.read(_WAL_HEADER.size).ljust(_WAL_HEADER.size))
    committed: dict[int, int] = {}
    pending: dict[int, int] = {}
    while its_size == size and len(frame := wal.read(24 + size)) == 24 + size:
        number, is_commit, its_salt = _FRAME_HEADER.unpack_from(frame)
        if its_salt == salt:
            pending[number] = wal.tell() - size
            if is_commit:
                committed |= pending
                pending = {}
    return committed
