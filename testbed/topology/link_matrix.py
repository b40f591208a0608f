"""Tells a square matrix of delivery ratios from a table of links, and reads it."""

import re
from collections.abc import Iterator, Sequence

from rsu_decoder.inputs.table import (
    COMMENT_MARK,
    SEPARATORS,
    FileRow,
    is_comment,
    split_cells,
    to_number,
    to_ratio,
)
from testbed.topology.link_rows import TITLE_LINES, Sample
from testbed.topology.numbering import label_key

MAX_NODES = 1000
_NO_LINK = ("", "-", "nan", "na", "n/a")
_SCALE = "a matrix, with a row for each sender and a column for each receiver"


def matrix_samples(lines: Sequence[FileRow]) -> Iterator[Sample] | None:
    """None if these lines, which are a whole file, are not a matrix."""
    bare = [
        line._replace(cells=[COMMENT_MARK.split(line.cells[0])[0].strip(" []").rstrip("],; ")])
        for line in lines
        if not is_comment(line.cells[0])
    ]
    for separator in SEPARATORS:
        rows = [row for line in bare if any((row := split_cells(line, separator)).cells)]
        if found := _labelled(rows) or _unlabelled(rows, separator):
            return _samples(*found)
    return None


def _labelled(rows: list[FileRow]) -> tuple[list[str], list[FileRow]] | None:
    """The columns' nodes, and rows that each begin with theirs, as pandas and R write them."""
    for at, header in enumerate(rows[: min(len(rows) - 2, TITLE_LINES)]):
        cells = _trimmed(header.cells)
        receivers = {label_key(cell) for cell in cells if cell}
        if len(receivers) < max(sum(map(bool, cells)), (len(rows) - at) / 2):
            continue  # a node stands twice in it, or it is too short
        if len(cells) <= 3 and to_number(cells[0]) is not None:
            continue  # this is a link, or it is over rows with no names
        body = _without_margin(rows[at + 1 :])
        senders = {label_key(row.cells[0]) for row in body if _is_value([*row.cells, ""][1])}
        if 2 * len(senders & receivers) <= max(2, len(body)):
            continue
        names = cells[-len(body) :]
        for row in body:
            if label_key(row.cells[0]) not in receivers:
                raise row.error(f"this is a matrix, and it has no column {row.cells[0][:20]!r}")
        first_column = sorted(label_key(row.cells[0]) for row in body)
        if sorted(map(label_key, names)) != first_column or any(cells[: -len(body) - 1]):
            raise header.error("a matrix has each node once here, and once in the first column")
        return names, body
    return None


def _unlabelled(
    rows: list[FileRow], separator: str | None
) -> tuple[list[str], list[FileRow]] | None:
    """The nodes are 0, 1, ... unless the line above the rows names them."""
    first = next((at for at, row in enumerate(rows) if _is_numeric(row.cells)), len(rows))
    above, body = rows[first - 1].cells if first else [], _without_margin(rows[first:])
    width = max((len(_trimmed(row.cells)) for row in body), default=0)
    if len(body) == width + 1 and None in map(to_ratio, _trimmed(body[0].cells)):
        above, body = body[0].cells, body[1:]  # numbers name the columns
        if len(set(_trimmed(above))) < width or not all(map(str.isdecimal, _trimmed(above))):
            return None
    if len(body) != width or width < 2 or not all(_is_numeric(row.cells) for row in body):
        return None
    if width <= 3 and not _is_matrix_and_not_links(body):
        return None
    names = list(filter(None, above))
    # Over a matrix that is parted by spaces, a title may have as many words as there are nodes.
    is_named = len(names) == width and (separator or all(re.search(r"\d", name) for name in names))
    names = names if is_named else list(map(str, range(width)))
    pairs = zip(names, body, strict=True)
    return names, [row._replace(cells=[name, *row.cells]) for name, row in pairs]


def _is_matrix_and_not_links(rows: list[FileRow]) -> bool:
    """Two or three links without a header make a square too."""
    values = [[to_number(cell.rstrip("% ")) or 0 for cell in [*row.cells, "", ""]] for row in rows]
    if any(value % 1 for row in values for value in row[:2]):
        return True
    has_larger_ids = max(max(row[:2]) for row in values) > 1
    ends_in_ratios = all(
        row[2] <= 1 or "%" in line.cells[-1] for row, line in zip(values, rows, strict=True)
    )
    has_percentages = any("%" in cell for row in rows for cell in row.cells[:2])
    if len(rows) == 2 or (has_larger_ids and ends_in_ratios and not has_percentages):
        return False
    diagonal = {row[at] for at, row in enumerate(values)}
    is_binary = all(value in (0, 1) for row in values for value in row)
    if diagonal == {0} and not (has_larger_ids or is_binary):
        raise rows[0].error(
            "this could be a matrix or three links; start links with the header src,dst,pdr, "
            "and a matrix with the row 0,1,2"
        )
    is_symmetric = all(values[a][b] == values[b][a] for a in range(3) for b in range(a))
    return diagonal == {0} or (diagonal == {1} and is_binary and is_symmetric)


def _samples(names: list[str], rows: list[FileRow]) -> Iterator[Sample]:
    for row in rows:
        src, *cells = _trimmed(row.cells)
        if len(cells) > len(names):
            raise row.error(f"{len(cells)} values, where the matrix has {len(names)} columns")
        for dst, cell in zip(names, cells, strict=False):
            if cell.lower() in _NO_LINK or label_key(src) == label_key(dst):
                continue
            if (pdr := to_ratio(cell)) is None:
                raise row.error(
                    f"this is a matrix, and {cell[:20]!r} is not a ratio from 0 to 1, or a "
                    "percentage with %"
                )
            if pdr:
                yield Sample(src, dst, pdr, row, _SCALE)


def _is_value(cell: str) -> bool:
    return cell.lower() in _NO_LINK or to_number(cell.rstrip("% ")) is not None


def _is_numeric(cells: list[str]) -> bool:
    """Mostly, so that one mistyped value is reported and does not hide the matrix."""
    return 2 * sum(map(_is_value, _trimmed(cells))) > len(_trimmed(cells))


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((at + 1 for at, cell in enumerate(cells) if cell), default=0)]


def _without_margin(rows: list[FileRow]) -> list[FileRow]:
    """Without the empty columns that a spreadsheet leaves on the left."""
    margin = min((next(at for at, c in enumerate(row.cells) if c) for row in rows), default=0)
    return [row._replace(cells=row.cells[margin:]) for row in rows]
