"""Codebooks as researchers keep them: the paper's matrix A, from MATLAB, NumPy or a CSV file."""

import io
import logging
import warnings
from contextlib import closing
from math import isqrt, prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.arrays import checked_codebook
from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.codebook.npz import MAX_ENTRIES, MAX_FILE_BYTES, read_npy
from rsu_decoder.codebook.storage import load_codebook
from rsu_decoder.common.errors import InputError, require
from rsu_decoder.inputs.opener import read_bytes, read_chunks
from rsu_decoder.inputs.table import read_matrix
from rsu_decoder.inputs.text import TextFile

_NUMERIC = ("double", "single", "logical", "sparse", "int", "uint")
_MATRIX_NAMES = ("a", "a_e", "ae", "signatures")
_SAVE_AS_V7 = "save it with save(FILE, 'A', '-v7')"

_log = logging.getLogger(__name__)


def read_any_codebook(path: Path) -> Codebook:
    """By its content. Only an .npz, or a .mat with both arrays, says which edge is which."""
    if not path.is_file():
        return load_codebook(path)  # which says what it is instead
    with closing(read_chunks(path, MAX_FILE_BYTES)) as chunks:
        start = next(chunks, b"")
    if start.startswith(b"PK") or (path.suffix == ".npz" and not start.startswith(b"\x93NUMPY")):
        return load_codebook(path)
    if start.startswith(b"\x93NUMPY"):
        arrays = {"a": read_npy(read_bytes(path, MAX_FILE_BYTES), path)}
    elif start[126:128] in (b"IM", b"MI") and b"\0" in start[:128]:
        arrays = _from_matlab(read_bytes(path, MAX_FILE_BYTES), path)
    else:
        arrays = {"a": read_matrix(TextFile(path, MAX_FILE_BYTES, legacy=True), MAX_ENTRIES)}
    try:
        return checked_codebook(arrays if "edges" in arrays else _in_paper_order(arrays["a"]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _in_paper_order(matrix: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """Node i's columns go to 1, 2, ..., n without i, and n is the RSU."""
    if matrix.ndim == 2 and not _is_square(matrix.shape[1]) and _is_square(len(matrix)):
        _log.info("the matrix has a row for each edge, so it is read transposed")
        matrix = matrix.T
    if matrix.ndim != 2 or not _is_square(matrix.shape[1]):
        raise InputError(
            f"the matrix has the shape {matrix.shape}; for n nodes it needs m rows and (n-1)² "
            "columns, one for each edge that does not leave the RSU"
        )
    nodes = isqrt(matrix.shape[1]) + 1
    _log.info(
        "%d nodes, with the columns in the paper's order; node %d is the RSU, 0", nodes, nodes
    )
    tails, heads = np.divmod(np.arange((nodes - 1) * nodes), nodes)
    edges = np.stack([tails + 1, (heads + 1) % nodes], axis=1)[tails != heads]
    return {"edges": edges, "signatures": matrix.T}


def _is_square(number: int) -> bool:
    return number > 1 and isqrt(number) ** 2 == number


def _from_matlab(raw: bytes, path: Path) -> dict[str, NDArray[Any]]:
    if raw.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path} is in MATLAB's HDF5 format; {_SAVE_AS_V7}")
    matlab = require("scipy.io", "matlab")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            wanted = _choose(matlab.whosmat(io.BytesIO(raw)), path)
            found = matlab.loadmat(io.BytesIO(raw), variable_names=list(wanted.values()))
        arrays = {key: found[name] for key, name in wanted.items()}
        return {key: a.toarray() if hasattr(a, "toarray") else a for key, a in arrays.items()}
    except InputError:
        raise
    except Exception:  # SciPy raises many kinds
        raise InputError(f"{path} is damaged; {_SAVE_AS_V7}") from None


def _choose(variables: list[tuple[str, tuple[int, ...], str]], path: Path) -> dict[str, str]:
    shapes = {
        name: shape
        for name, shape, kind in variables
        if kind.startswith(_NUMERIC) and len(shape) == 2 and min(shape) > 1
    }
    names = {name.lower(): name for name in shapes}
    if {"edges", "signatures"} <= names.keys():
        wanted = {key: names[key] for key in ("edges", "signatures")}
    else:
        fitting = [name for name in shapes if name.lower() in _MATRIX_NAMES] or list(shapes)
        if len(fitting) != 1:
            listed = ", ".join(fitting[:9]) or "none"
            raise InputError(f"{path} must have one matrix, or one named A; it has {listed}")
        wanted = {"a": fitting[0]}
    if any(prod(shapes[name]) > MAX_ENTRIES for name in wanted.values()):
        raise InputError(f"{path}: the matrix is over the limit of {MAX_ENTRIES:,} entries")
    return wanted
