"""Rows of numbers, however a spreadsheet or a person has separated them."""

import csv
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.text import TextFile

MAX_LINE_CHARS = 4096
SEPARATORS = (";", "\t", "|", ",", None)
"""In the order to try them. None is white space."""
_COMMENT = ("#", "%", "//")
# Blank lines and comments that a file may have, and how many more for each line of data.
_EMPTY_LINES, _EMPTY_LINES_PER_ROW = 100_000, 10
_ERROR_CELL = r"(?:N/A|DIV/0!|NAME\?|(?:REF|VALUE|NUM|NULL)!)"
_SPREADSHEET_ERROR = re.compile(rf'[ "]*(#{_ERROR_CELL})')
COMMENT_MARK = re.compile(rf"#(?!{_ERROR_CELL})")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.ASCII | re.IGNORECASE)

_MAX_MATRIX_LINE_CHARS = 2**21  # a row for 255 nodes, as numpy.savetxt writes it


class FileRow(NamedTuple):
    file: Path
    line: int
    cells: list[str]
    unit: str = "line"

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.file}, {self.unit} {self.line}: {problem}")


def read_lines(file: TextFile, longest: int = MAX_LINE_CHARS) -> Iterator[FileRow]:
    """Each line that is not blank, as a row of one cell. What a # means is the caller's to say."""
    allowed = _EMPTY_LINES
    for number, line in enumerate(file.lines(longest), 1):
        is_empty = not line.strip(" \t,;|\"'\xa0") or is_comment(line)
        allowed += -1 if is_empty else _EMPTY_LINES_PER_ROW
        if allowed < 0:
            raise FileRow(file.path, number, []).error(
                "nearly all lines so far are blank or comments; remove those"
            )
        if not line.isascii():
            line = unicodedata.normalize("NFKC", line).replace("\u200b", "").replace("−", "-")
        if error := _SPREADSHEET_ERROR.match(line):  # which would pass for a comment
            raise FileRow(file.path, number, []).error(
                f"{error[1]} is a spreadsheet's error; mend it"
            )
        if line.strip() and not line.startswith("```"):
            yield FileRow(file.path, number, [line.strip(" ")])


def is_comment(line: str) -> bool:
    return line.lstrip(" \t\"'").startswith(_COMMENT)


def split_cells(row: FileRow, separator: str | None) -> FileRow:
    """With no separator, split at white space."""
    text = row.cells[0]
    if '"' not in text:
        cells = text.split(separator)
    else:
        spaced = text if separator else " ".join(text.split())
        cells = next(csv.reader([spaced], delimiter=separator or " ", skipinitialspace=True))
    return FileRow(row.file, row.line, [cell.strip(" \t\"'") for cell in cells])


def to_number(text: str) -> float | None:
    """The value, with a point or a comma for decimals; None when it is not a number."""
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def to_ratio(text: str) -> float | None:
    """A number from 0 to 1, or a percentage with its sign; None for anything else."""
    value = to_number(text.removesuffix("%").strip())
    if value is not None and text.endswith("%"):
        value = round(value / 100, 12)
    return value if value is not None and 0 <= value <= 1 else None


def to_node(row: FileRow, text: str, nodes: int) -> int:
    value = to_number(text)
    if value is None or not value.is_integer() or value < 0:
        raise row.error(f"{text[:20]!r} is not a node id")
    if value >= nodes:
        raise row.error(f"there is no node {value:.0f}: this network's ids end at {nodes - 1}")
    return int(value)


def read_matrix(file: TextFile, most_entries: int) -> NDArray[np.float64]:
    """A table of numbers. Titles, a header, and a first column of labels are left out."""
    rows: list[NDArray[np.float64]] = []
    has_labels, labelled = False, None
    for line in read_lines(file, _MAX_MATRIX_LINE_CHARS):
        text = line.cells[0].partition("#")[0].strip(" []")
        separator = next((one for one in ";\t," if one in text.strip().rstrip(";")), None)
        cells = split_cells(line._replace(cells=[text.rstrip("; ")]), separator).cells
        while cells and not cells[-1]:
            cells.pop()
        values = list(map(to_number, cells))
        if not cells or text.startswith("%"):
            continue
        if not rows and (len(cells) < 2 or 2 * values.count(None) > len(cells)):
            continue
        if not rows and not cells[0] and _is_numbering(values[1:]):  # as pandas writes its index
            has_labels = True
            continue
        if not rows and values[0] is None:
            has_labels, labelled = True, line
        elif labelled and values[0] is not None:
            raise labelled.error("its first cell is not a number")
        cells, values = cells[has_labels:], values[has_labels:]
        if None in values:
            raise line.error(f"{cells[values.index(None)][:20]!r} is not a number")
        if rows and len(values) != len(rows[0]):
            raise line.error(f"{len(values)} numbers, where the rows above have {len(rows[0])}")
        if (len(rows) + 1) * len(values) > most_entries:
            raise line.error(f"the matrix is over the limit of {most_entries:,} entries")
        rows.append(np.array(values, float))
    if not rows:
        raise InputError(f"{file.path} holds no matrix; give an .npz, .npy, .mat or CSV file")
    return np.array(rows[1:] if _is_numbering(rows[0].tolist()) else rows)


def _is_numbering(values: Sequence[float | None]) -> bool:
    return len(values) > 3 and any(values == list(range(n, n + len(values))) for n in (0, 1))
