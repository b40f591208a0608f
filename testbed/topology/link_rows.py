"""Reads a table of links, or a log with many samples of each, one row at a time."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count
from rsu_decoder.inputs.table import (
    COMMENT_MARK,
    SEPARATORS,
    FileRow,
    is_comment,
    split_cells,
    to_number,
    to_ratio,
)

LOSS_SCALE = "the share of frames lost"

_COLUMNS = ("src", "dst", "pdr")
_SYNONYMS = {
    **dict.fromkeys(("source", "from", "tx", "sender"), "src"),
    **dict.fromkeys(("destination", "dest", "target", "to", "rx", "receiver"), "dst"),
    **dict.fromkeys(("prr", "delivery"), "pdr"),
    **dict.fromkeys(("per", "plr"), "loss"),
}
_MEANINGFUL = (*_COLUMNS, "loss")
_FILLERS = re.compile(r"\b(id|node|packet|ratio|rate|mean|avg|percent|pct)\b|[%()\[\]]")
_PERCENT = re.compile(r"%|percent|pct", re.IGNORECASE)
_NOT_RATIOS = ("etx", "rssi", "cost", "gain", "snr", "lqi", "distance")
TITLE_LINES = 100

_log = logging.getLogger(__name__)


class Sample(NamedTuple):
    src: str
    dst: str
    pdr: float | None
    row: FileRow
    scale: str = ""
    """What the file had, in words. Empty for a table's plain ratio."""
    channels: tuple[int, ...] = ()
    """In a k7 log, those that it was measured on. Empty means all."""


class _Table(NamedTuple):
    separator: str | None
    header: list[str]
    """As written."""


def has_header(lines: Sequence[FileRow]) -> bool:
    bare = (line._replace(cells=[line.cells[0].lstrip("#%/ ")]) for line in lines[:TITLE_LINES])
    return any(_is_header(split_cells(line, one).cells) for line in bare for one in SEPARATORS)


def link_rows(path: Path, lines: Iterator[FileRow], *, has_default: bool) -> Iterator[Sample]:
    """With `has_default`, a row needs no quality, and unknown columns may stand in its place."""
    head = list(islice(lines, TITLE_LINES))
    starts_with_json = any(line.cells[0].lstrip('"').startswith("{") for line in head)
    (separator, header), lines = _find_table(path, chain(head, lines), has_default)
    names = _names(header)
    is_k7 = starts_with_json or {"datetime", "channel", "tx count"} <= set(names)
    quality = next((name for name in ("pdr", "loss") if name in names), None)
    wanted = {name: names.index(name) for name in ("src", "dst", quality) if name}
    unit = "%" if quality and _PERCENT.search(header[wanted[quality]]) else ""
    channel_at = names.index("channel") if is_k7 and "channel" in names else None
    first_blank, blanks, has_samples = None, 0, False
    for line in lines:
        if is_comment(line.cells[0]):
            continue
        row = _cells(line, separator, names)
        cells = row.cells + [""] * (len(names) - len(row.cells))
        if any(cells[len(names) :]):
            raise row.error("more cells than columns; write decimals with a point, as in 0.95")
        src, dst, value = [*(cells[at] for at in wanted.values()), ""][:3]
        if not any(cells) or (is_k7 and not (src and dst)):  # k7 has rows about all links
            continue
        if not (src and dst):
            raise row.error(f"no value for {'dst' if src else 'src'}; a link needs both ends")
        if quality and not (value or has_default):
            first_blank, blanks = first_blank or row, blanks + 1
            continue
        value = value and value.removesuffix(unit) + unit
        pdr = to_ratio(value)
        if value and pdr is None:
            if _names(row.cells) == names:
                continue
            raise row.error(
                f"{quality} {value[:20]!r} is not a ratio from 0 to 1, or a percentage with %"
            )
        scale = "a percentage" if value.endswith("%") else ""
        if quality == "loss" and pdr is not None:
            pdr, scale = round(1 - pdr, 12), LOSS_SCALE
        channels = (
            re.findall(r"(?<![-.\d])\d{1,3}", cells[channel_at]) if channel_at is not None else ()
        )
        has_samples = True
        yield Sample(src, dst, pdr, row, scale, tuple(map(int, channels)))
    if first_blank and not has_samples:
        raise first_blank.error(f"no value for {quality}; give one, or --pdr for all links")
    if first_blank:
        _log.warning(
            "%s: skipped %s with no value for %s, the first on line %d; --pdr gives them one",
            *(path, count(blanks, "row"), quality, first_blank.line),
        )


def _cells(line: FileRow, separator: str | None, names: list[str]) -> FileRow:
    """A # starts a comment only outside quotes, and once the row is whole."""
    text = line.cells[0]
    for mark in COMMENT_MARK.finditer(text) if "#" in text else ():
        before = text[: mark.start()]
        row = split_cells(line._replace(cells=[before]), separator)
        if before.count('"') % 2 == 0 and len(row.cells) >= len(names):
            is_in_name = (
                separator and names[-1] in ("src", "dst") and to_number(row.cells[-1]) is None
            )
            if not is_in_name or text[mark.end() :].startswith(" "):
                return row
    return split_cells(line, separator)


def _names(cells: list[str]) -> list[str]:
    words = (" ".join(_FILLERS.sub(" ", cell.lower().replace("_", " ")).split()) for cell in cells)
    return [_SYNONYMS.get(word, word) for word in words]


def _is_header(cells: list[str]) -> bool:
    names = _names(cells)
    return names.count("src") == names.count("dst") == 1 and names.count("pdr") <= 1


def _find_table(
    path: Path, lines: Iterator[FileRow], has_default: bool
) -> tuple[_Table, Iterator[FileRow]]:
    """The columns, from a header, a comment or by default; and the lines of data."""
    comments: list[FileRow] = []
    titles: list[FileRow] = []
    for line in lines:
        if is_comment(line.cells[0]):
            comments = [*comments[-TITLE_LINES:], line]
            continue
        for separator in SEPARATORS:
            cells = split_cells(line, separator).cells
            if _is_header(cells) and (separator or _has_quality(cells) or len(cells) == 2):
                cells = _cells(line, separator, [""] * 2).cells if not separator else cells
                return _checked(line, _Table(separator, cells), has_default), lines
        for separator in SEPARATORS:
            if width := _data_width(line, separator):
                if titles:
                    _check_is_title(titles[-1], separator)
                rows = [line, *islice(lines, TITLE_LINES)]
                if width == 2 and _has_third_column(rows, separator):
                    width = 3
                table = _commented(comments, separator, width, has_default)
                if table is None:
                    _check_ends_are_nodes(rows, separator)
                return table or _Table(separator, list(_COLUMNS[:width])), chain(rows, lines)
        titles.append(line)
        if len(titles) > TITLE_LINES:
            break
    raise InputError(f"{path} has no table of links; start it with the header src,dst,pdr")


def _has_quality(cells: list[str]) -> bool:
    return not {"pdr", "loss"}.isdisjoint(_names(cells))


def _data_width(line: FileRow, separator: str | None) -> int:
    """Its number of cells, if it is a link."""
    cells = _cells(line, separator, [""] * 2).cells
    while cells and not cells[-1]:
        cells.pop()
    numeric = [to_number(cell.removesuffix("%").strip()) is not None for cell in cells]
    if len(cells) < 2 or (separator and separator not in line.cells[0]):
        return 0
    is_named = len(cells) > 2 and to_ratio(cells[2]) is not None and all(cells[:2])
    if separator and len(cells) == 2 and any(" " in cell for cell in cells):
        return 0  # as in "1 0 0,95"
    return len(cells) if all(numeric[:2]) or (is_named and (separator or len(cells) == 3)) else 0


def _has_third_column(rows: Iterable[FileRow], separator: str | None) -> bool:
    return any(_data_width(row, separator) == 3 for row in rows if not is_comment(row.cells[0]))


def _check_ends_are_nodes(rows: Iterable[FileRow], separator: str | None) -> None:
    """With no header to say so, a ratio is never taken for a node's name."""
    for row in rows:
        for cell in split_cells(row, separator).cells[:2]:
            if 0 < (to_number(cell) or 0) < 1 and not is_comment(row.cells[0]):
                raise row.error(
                    f"{cell} is not a node; name the columns with a header such as src,dst,pdr, "
                    "or give a matrix as many rows as columns"
                )


def _commented(
    comments: list[FileRow], separator: str | None, width: int, has_default: bool
) -> _Table | None:
    """As numpy.savetxt writes a header."""
    for line in reversed(comments):
        text = re.sub(r"^[\s#%/\"]+(\w+:\s)?", "", line.cells[0])
        for own in dict.fromkeys((separator, *SEPARATORS)):
            cells = split_cells(line._replace(cells=[text]), own).cells
            if not _is_header(cells):
                continue
            names = _names(cells)
            telling = [
                c for c, n in zip(cells, names, strict=True) if n in (*_MEANINGFUL, *_NOT_RATIOS)
            ]
            for header in (cells, telling):
                if len(header) == width:
                    return _checked(line, _Table(separator, header), has_default)
            if tuple(_names(telling)) != _COLUMNS[: len(telling)]:
                raise line.error("is this comment the header? Write it as one, such as src,dst,pdr")
    return None


def _checked(line: FileRow, table: _Table, has_default: bool) -> _Table:
    others = [cell for cell in table.header if cell and _names([cell])[0] not in _MEANINGFUL]
    if others and not (_has_quality(table.header) or has_default):
        raise line.error(
            f"the header must name src, dst and pdr or loss, and {others[0][:20]!r} is neither; "
            "or give --pdr for all links"
        )
    return table


def _check_is_title(line: FileRow, separator: str | None) -> None:
    """Skipping a mistyped row would lose a link, and skipping a header might reverse them all."""
    names = list(filter(None, _names(split_cells(line, separator).cells)))
    if len(names) >= 3 and sum(to_number(name) is not None for name in names[:3]) >= 2:
        raise line.error("neither a link nor a header; each row needs src, dst and pdr")
    if (
        (separator and len(names) >= 3)
        or len({*names} & {*_COLUMNS}) >= 2
        or any(name in line.cells[0].lower() for name in _COLUMNS)
    ):
        raise line.error("the header must name src, dst and pdr once each")
