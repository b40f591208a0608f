"""Makes a codebook of anyone's two arrays, or says what is wrong with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook, Evidence
from rsu_decoder.common.errors import InputError

_MAX_NODE_ID = 254
_MAX_SYMBOLS = 1024  # four times what a network may have
_MAX_EXACT_INTEGER = 2**53  # so that a path's sum fits 64 bits


def checked_codebook(
    arrays: Mapping[str, NDArray[Any]], evidence: Evidence | None = None
) -> Codebook:
    for name in ("edges", "signatures"):
        _check_table(name, arrays.get(name))
    edges = _edges(arrays["edges"])
    return Codebook(edges, _signatures(arrays["signatures"], len(edges)), evidence)


def _check_table(name: str, array: NDArray[Any] | None) -> None:
    if array is None:
        raise InputError(
            f"there is no array '{name}'; use numpy.savez(file, edges=..., signatures=...)"
        )
    if array.dtype.kind not in "biuf":
        raise InputError(f"'{name}' must hold real numbers")
    if array.ndim != 2 or not array.size:
        raise InputError(f"'{name}' has the shape {array.shape}; it needs a row for each edge")
    finite = np.isfinite(array).all(axis=1)
    if not finite.all():
        raise InputError(f"row {finite.argmin()} of '{name}' has NaN or infinity; use numbers")


def _edges(array: NDArray[Any]) -> NDArray[np.int64]:
    if array.shape[1] != 2:
        fix = "transpose it" if len(array) == 2 else "each row is from, to"
        raise InputError(f"'edges' has the shape {array.shape}, not E x 2; {fix}")
    if array.min() < 0 or array.max() > _MAX_NODE_ID or (array % 1).any():
        raise InputError(f"node ids in 'edges' must be whole numbers from 0 to {_MAX_NODE_ID}")
    edges = array.astype(np.int64)
    looped = edges[:, 0] == edges[:, 1]
    if looped.any():
        raise InputError(f"row {looped.argmax()} of 'edges' joins a node to itself; remove it")
    counts = np.bincount(edges @ (_MAX_NODE_ID + 1, 1))
    if counts.max() > 1:
        tail, head = divmod(int(counts.argmax()), _MAX_NODE_ID + 1)
        raise InputError(f"'edges' has {tail} → {head} more than once; keep one")
    if edges[:, 1].all():
        raise InputError("no edge leads to node 0; number the nodes so that the RSU is 0")
    return edges


def _signatures(array: NDArray[Any], edges: int) -> NDArray[Any]:
    if len(array) != edges:
        fix = "transpose it" if array.shape[1] == edges else "give each edge one row"
        raise InputError(f"'signatures' has the shape {array.shape} for {edges} edges; {fix}")
    if array.shape[1] > _MAX_SYMBOLS:
        raise InputError(f"'signatures' has {array.shape[1]} symbols; the limit is {_MAX_SYMBOLS}")
    if ((array == 0) | (array == 1)).all():
        return array.astype(np.uint8, order="C")
    is_exact = array.dtype.kind != "f" and np.abs(array.astype(float)).max() < _MAX_EXACT_INTEGER
    return array.astype(np.int64 if is_exact else np.float64, order="C")
