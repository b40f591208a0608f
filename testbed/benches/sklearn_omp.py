"""scikit-learn's OMP as a yardstick, with everything that can be prepared done beforehand."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.common.errors import require
from rsu_decoder.recovery.path_checks import as_path
from rsu_decoder.recovery.result import NodePath

_MAX_GRAM_EDGES = 1000  # past this, making the Gram matrix costs more than it saves a batch


class TextbookOmp:
    def __init__(self, codebook: Codebook, hops: int) -> None:
        self._omp = require("sklearn.linear_model", "bench").orthogonal_mp
        self._codebook, self._hops = codebook, hops
        columns = codebook.signatures.T - codebook.density
        self._columns = np.asfortranarray(columns / np.linalg.norm(columns, axis=0).clip(1e-9))
        warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")

    def centre(self, fields: NDArray[Any]) -> NDArray[np.float64]:
        return np.asarray(fields - self._hops * self._codebook.density, np.float64)

    def solve(self, centred: NDArray[np.float64]) -> NDArray[np.float64]:
        """One call, for one field or a row for each of several."""
        gram = centred.ndim == 2 and len(self._codebook.edges) <= _MAX_GRAM_EDGES
        weights: NDArray[np.float64] = self._omp(
            self._columns, centred.T, n_nonzero_coefs=self._hops, precompute=gram
        )
        return weights.T

    def fit(self, source: int, hops: int, field: NDArray[Any]) -> NDArray[np.float64]:
        """With the arguments of `Recoverer.recover`, to be timed beside it."""
        return self.solve(self.centre(field))

    def path(self, source: int, weights: NDArray[np.float64]) -> NodePath | None:
        edges = self._codebook.edges[np.flatnonzero(weights)]
        return as_path(source, edges.ravel().tolist()) if len(edges) == self._hops else None
