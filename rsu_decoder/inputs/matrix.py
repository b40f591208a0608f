"""A table of numbers in a text file."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import read_lines, split_cells, to_number
from rsu_decoder.inputs.text import TextFile

_LONGEST_LINE = 2**21  # a row for 255 nodes, as numpy.savetxt writes it


def read_matrix(file: TextFile, most_entries: int) -> NDArray[np.float64]:
    """Titles, a header, and a first column of labels are left out."""
    rows: list[NDArray[np.float64]] = []
    has_labels, labelled = False, None
    for line in read_lines(file, _LONGEST_LINE):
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
