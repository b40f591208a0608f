"""Reads rows out of an SQLite file that SQLite gives up on.

Any page can be read by itself, so neither the header, the schema nor a whole tree is needed.
Nothing in the file is trusted. The layout is that of https://www.sqlite.org/fileformat.html.
"""

import os
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any, BinaryIO

_TABLE_LEAF, _TABLE_INTERIOR = 13, 5
_INDEX_LEAF, _INDEX_INTERIOR = 10, 2  # a WITHOUT ROWID table is stored as an index
_KINDS = (_TABLE_LEAF, _TABLE_INTERIOR, _INDEX_LEAF, _INDEX_INTERIOR)
_FILE_HEADER = 100
_WAL_HEADER, _FRAME_HEADER = struct.Struct(">8xI4x8s8x"), struct.Struct(">II8s8x")
_SECTOR = 512
_MAX_ROW_BYTES = 2**17

_signed = partial(int.from_bytes, byteorder="big", signed=True)
_Finish = Callable[[Any], Any] | None
_SERIAL_TYPES: tuple[tuple[str, _Finish], ...] = (
    ("0s", lambda _: None), ("b", None), ("h", None), ("3s", _signed), ("i", None),
    ("6s", _signed), ("q", None), ("d", None), ("0s", lambda _: 0), ("0s", lambda _: 1),
)  # fmt: skip

Row = tuple[int | None, list[Any]]
"""The rowid, if its table has them, and the values."""


class RawPages:
    """Pages are numbered from 1. The write-ahead log's copy of a page overrides the file's."""

    def __init__(self, file: BinaryIO, wal: BinaryIO | None, size: int) -> None:
        self._file, self._wal, self.size = file, wal, size
        self._in_wal = _committed_frames(wal, size) if wal else {}
        in_file = -(-os.fstat(file.fileno()).st_size // size)
        most = in_file + 2**24  # past which a frame's page number is garbled
        self.count = max([in_file, *(number for number in self._in_wal if number < most)])

    def rows(self, number: int, *, search: bool = False) -> list[Row]:
        """Those on the page that are whole.

        With `search`, a page whose header does not account for its bytes is searched byte by byte
        for the rows of a table with rowids. That finds false ones too, which the caller must sift.
        """
        page = self._page(number)
        kind, cells = _cells(page, number)
        rows, used = [], 0
        for at in cells:
            with suppress(IndexError, ValueError, struct.error):
                start = at + 4 * (kind in (_TABLE_INTERIOR, _INDEX_INTERIOR))
                if kind == _TABLE_INTERIOR:
                    end = _varint(page, start)[1]
                else:
                    row, end = self._row(page, start, kind == _TABLE_LEAF)
                    rows.append(row)
                used += end - at
        first_used, fragments = int.from_bytes(page[5:7], "big"), page[7]
        is_whole = kind in _KINDS and first_used + used + fragments == self.size
        if search and not (is_whole and len(set(cells)) == len(cells)):
            rows = []
            for at in range(8, self.size):
                with suppress(IndexError, ValueError, struct.error):
                    rows.append(self._row(page, at, True)[0])
        return rows

    def tree(self, root: int, seen: bytearray) -> Iterator[int]:
        """The pages that a root leads to, highest keys first. Each is marked in `seen`."""
        stack = [root]
        while stack:
            if 0 < (number := stack.pop()) <= self.count and not seen[number]:
                seen[number] = True
                yield number
                page = self._page(number)
                kind, cells = _cells(page, number)
                if kind in (_TABLE_INTERIOR, _INDEX_INTERIOR):
                    last_child_at = 8 + _FILE_HEADER * (number == 1)
                    stack += [_page_number(page, at) for at in (*cells, last_child_at)]

    def mark_free(self, seen: bytearray) -> None:
        """Pages that are no longer in use, which may still hold deleted rows."""
        trunk = _page_number(self._page(1), 32)
        while 0 < trunk <= self.count and not seen[trunk]:
            seen[trunk], page = True, self._page(trunk)
            if (leaves := _page_number(page, 4)) > self.size // 4 - 2:
                return
            for leaf in struct.unpack_from(f">{leaves}I", page, 8):
                seen[leaf if leaf <= self.count else 0] = True
            trunk = _page_number(page, 0)

    def _page(self, number: int) -> bytes:
        file, at = self._file, (number - 1) * self.size
        if self._wal and number in self._in_wal:
            file, at = self._wal, self._in_wal[number]
        try:
            file.seek(at)
            return file.read(self.size).ljust(self.size, b"\0")
        except OSError:  # a sector that the card cannot read
            return bytes(self.size)

    def _row(self, page: bytes, at: int, has_rowid: bool) -> tuple[Row, int]:
        """Also gives where its cell ends."""
        length, at = _varint(page, at)
        rowid, at = _varint(page, at) if has_rowid else (None, at)
        if length > _MAX_ROW_BYTES:
            raise ValueError("no row of ours")
        size, local = self.size, length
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
        return (rowid, _values(data)), at + local + 4 * (local < length)


def _cells(page: bytes, number: int) -> tuple[int, tuple[int, ...]]:
    """The kind of page, and where each of its cells starts."""
    start = _FILE_HEADER * (number == 1)
    kind, count = page[start], int.from_bytes(page[start + 3 : start + 5], "big")
    if kind not in _KINDS:
        return kind, ()
    start += 12 if kind in (_TABLE_INTERIOR, _INDEX_INTERIOR) else 8
    return kind, struct.unpack_from(f">{min(count, (len(page) - start) // 2)}H", page, start)


def _page_number(page: bytes, at: int) -> int:
    return int.from_bytes(page[at : at + 4], "big")


def _intact(page: bytes, start: int, end: int) -> bytes:
    """No row of ours holds a sector of zeros, and none ends in one that it shares."""
    last = (end - 1) // _SECTOR * _SECTOR
    if end > len(page) or page.count(0, last, last + _SECTOR) == _SECTOR:
        raise ValueError("zeroed")
    return page[start:end]


def _values(data: bytes) -> list[Any]:
    body, at = _varint(data, 0)
    layout, finishes = _layout(data[at:body])
    pairs = zip(finishes, layout.unpack(data[body:]), strict=True)
    return [finish(value) if finish else value for finish, value in pairs]


@lru_cache(1024)  # most rows of a table share a few headers
def _layout(header: bytes) -> tuple[struct.Struct, list[_Finish]]:
    codes, finishes, at = ">", list[_Finish](), 0
    while at < len(header):
        kind, at = _varint(header, at)
        sized = f"{(kind - 12) // 2}s", bytes.decode if kind & 1 else None
        code, finish = sized if kind >= 12 else _SERIAL_TYPES[kind]
        codes += code
        finishes.append(finish)
    return struct.Struct(codes), finishes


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
