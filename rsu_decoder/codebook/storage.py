"""Codebooks as .npz files. docs/codebooks.md describes the arrays.

Anyone's file needs only `edges` and `signatures`. Rows may come in any order and the number of
nodes follows from `edges`, so a network grows by gaining rows.
"""

import io
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.arrays import checked_codebook
from rsu_decoder.codebook.codebook import Codebook, Evidence, LoopEvidence
from rsu_decoder.codebook.npz import read_arrays
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file

FORMAT = 1
_EVIDENCE = ("checked_hops", "checked_paths", "failed_paths", "checked_all")
_LOOP_EVIDENCE = ("all_loops_hops", "checked_loops", "failed_loops")

_Arrays = dict[str, NDArray[Any]]


def save_codebook(path: Path, codebook: Codebook, owner: str = "") -> None:
    # Signed, so that a user's 2 * signatures - 1 does not wrap.
    signatures = codebook.signatures.astype(np.int8) if codebook.is_binary else codebook.signatures
    arrays: dict[str, Any] = {"format": FORMAT, "edges": codebook.edges, "signatures": signatures}
    if owner:
        arrays["owner"] = owner
    if codebook.evidence:
        *of_paths, of_loops = astuple(codebook.evidence)
        arrays.update(zip(_EVIDENCE, of_paths, strict=True))
        if of_loops:
            arrays.update(zip(_LOOP_EVIDENCE, of_loops, strict=True))
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    replace_file(path, buffer.getvalue(), private=True)


def export_codebook(path: Path, codebook: Codebook) -> None:
    """Replaces an earlier export, and no other file."""
    if path.exists() and not _is_export(path):
        raise InputError(f"{path} exists and is not an exported codebook; choose another name")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}; make it first")
    save_codebook(path, codebook)


def load_codebook(path: Path, owner: str | None = None) -> Codebook:
    """With `owner`, the file must have been saved for that network."""
    marks = read_arrays(path, ("format", "owner", *_EVIDENCE, *_LOOP_EVIDENCE))
    version = _integer(marks, "format") or FORMAT
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, from a newer ncee; upgrade ncee")
    if owner is not None and ("owner" not in marks or marks["owner"].tolist() != owner):
        raise InputError(f"{path} belongs to another network; restore this network's own")
    arrays = read_arrays(path, ("edges", "signatures"))
    try:
        codebook = checked_codebook(arrays, _evidence(marks))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if owner is not None and not (codebook.is_binary and _is_complete(codebook)):
        raise InputError(f"{path} has been altered; restore it from a backup")
    return codebook


def _is_export(path: Path) -> bool:
    try:
        return set(read_arrays(path, ("format", "owner", "edges"))) == {"format", "edges"}
    except InputError:
        return False


def _is_complete(codebook: Codebook) -> bool:
    return int(np.count_nonzero(codebook.edges[:, 0])) == (codebook.nodes - 1) ** 2


def _integer(arrays: _Arrays, name: str) -> int | None:
    array = arrays.get(name)
    is_integer = array is not None and array.size == 1 and array.dtype.kind in "biu"
    return int(arrays[name].item()) if is_integer else None


def _evidence(arrays: _Arrays) -> Evidence | None:
    hops, paths, failures, exhaustive = (_integer(arrays, name) for name in _EVIDENCE)
    if not hops or not paths or failures is None or not 0 <= failures <= paths:
        return None
    return Evidence(hops, paths, failures, bool(exhaustive), _loop_evidence(arrays))


def _loop_evidence(arrays: _Arrays) -> LoopEvidence | None:
    full_hops, routes, failures = (_integer(arrays, name) for name in _LOOP_EVIDENCE)
    if not full_hops or routes is None or failures is None or not 0 <= failures <= routes:
        return None
    return LoopEvidence(full_hops, routes, failures)
