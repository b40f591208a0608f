"""The files that benches write: their rows, and the cases that they ran."""

import csv
import io
import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.common.errors import InputError, require
from rsu_decoder.common.files import replace_file
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.recovery.user_algorithm import AlgorithmError

Row = dict[str, Any]
"""One line of a bench's results, as its CSV file and --json give it."""


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    """With every column that any row has."""
    text = io.StringIO()
    columns = list({name: None for row in rows for name in row})
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    replace_file(path, text.getvalue().encode())


def check_writable(folder: Path, flag: str = "--out") -> None:
    """Make the folder, so that a bench fails now and not after minutes of work."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot write in {folder}: {error.strerror}; give {flag} another folder"
        ) from error


def export_cases(
    folder: Path, edges: NDArray[Any], signatures: NDArray[Any], paths: Sequence[NodePath]
) -> None:
    """A .mat file of packets, all of one length. `signatures` is one matrix, or one a packet."""
    nodes, each = np.array(paths), signatures.reshape(-1, *signatures.shape[-2:])
    rows = Codebook(edges, each[0]).rows[nodes[:, :-1], nodes[:, 1:]]
    matrix_of_packet = np.arange(len(paths))[:, None] % len(each)
    arrays = {
        "edges": edges,
        "signatures": signatures if signatures.ndim == 2 else np.moveaxis(signatures, 0, -1),
        "source": nodes[:, :1],
        "hops": np.full((len(paths), 1), rows.shape[1]),
        "provenance": each[matrix_of_packet, rows].sum(axis=1),
        "path": nodes,
        "path_rows": rows + 1,
    }
    # MATLAB's integers cannot be multiplied as matrices.
    doubles = {name: array.astype(np.float64) for name, array in arrays.items()}
    file = io.BytesIO()
    require("scipy.io", "bench").savemat(file, doubles, do_compression=True)
    name = f"cases-n{edges.max() + 1}-h{rows.shape[1]}-m{signatures.shape[-1]}.mat"
    replace_file(folder / name, file.getvalue())


def saved_for_replay(error: AlgorithmError, folder: Path) -> InputError:
    """Saves the matrix and the case that a user's algorithm failed on, and says how to rerun it."""
    matrix, cases = folder / "failed-case.npz", folder / "failed-case.jsonl"
    np.savez(matrix, edges=error.codebook.edges, signatures=error.codebook.signatures)
    replace_file(cases, json.dumps(error.case).encode() + b"\n" if error.case else b"")
    command = shlex.join(
        ["ncee", "recover", str(matrix), str(cases), "--algorithm", error.algorithm]
    )
    return InputError(f"{error}; to run it again: {command}")
