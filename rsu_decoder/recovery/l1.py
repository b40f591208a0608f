"""The l1 baseline: minimise |x|_1 subject to Ax = y, and read the path off the h largest of x."""

import numpy as np

from rsu_decoder.common.errors import require
from rsu_decoder.recovery.path_checks import as_path
from rsu_decoder.recovery.result import Provenance, Recovery
from rsu_decoder.recovery.sensing import UNDECIDED, SensingMatrix

TIME_LIMIT_S = 10  # a packet; the paper's sizes take milliseconds


class L1Search:
    def __init__(self, matrix: SensingMatrix, *, signed: bool = False) -> None:
        """Every true coefficient is 0 or 1, so x >= 0; `signed` is plain basis pursuit, without."""
        self._optimize = require("scipy.optimize", "bench")
        self._matrix = matrix
        columns = matrix.columns[0].T
        self._constraints = require("scipy.sparse", "bench").csc_array(
            np.hstack([columns, -columns]) if signed else columns
        )

    def recover(
        self, source: int, hops: int, provenance: Provenance, last_relay: int | None = None
    ) -> Recovery:
        matrix = self._matrix
        measured = matrix.measurement(source, hops, provenance)
        if measured is None:
            return UNDECIDED
        slack = 0 if matrix.is_whole else matrix.tolerance
        # With no integer variable this is HiGHS's simplex, behind a thinner wrapper than linprog.
        solution = self._optimize.milp(
            np.ones(self._constraints.shape[1]),
            constraints=(self._constraints, measured[0] - slack, measured[0] + slack),
            options={"presolve": False, "time_limit": TIME_LIMIT_S},
        )
        if solution.status == 1:
            return Recovery("undecided", detail=f"the solver was stopped after {TIME_LIMIT_S} s")
        if solution.x is None:
            return UNDECIDED
        sizes = solution.x.reshape(-1, len(matrix.edges)).sum(axis=0)
        support = np.argsort(-sizes, kind="stable")[:hops]
        path = as_path(source, matrix.edges[support].ravel().tolist())
        if path is None or len(path) != hops + 1 or last_relay not in (None, path[-2]):
            return UNDECIDED
        return matrix.choose(measured, [(0, path)])[0]
