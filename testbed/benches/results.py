"""A bench's rows as a file."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path

from rsu_decoder.common.files import replace_file


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """With every column that any row has."""
    text = io.StringIO()
    columns = list({name: None for row in rows for name in row})
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    replace_file(path, text.getvalue().encode())
