"""Runs each algorithm on the same packets at each size, one after another on one thread."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np

from rsu_decoder.codebook.codebook import Codebook, draw_signatures
from rsu_decoder.codebook.storage import save_codebook
from rsu_decoder.codebook_design.choose import design_codebook
from rsu_decoder.common.errors import InputError, NceeError, require
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.common.waiting import wait_in_slices
from rsu_decoder.recovery.exact.beam import DEFAULT_STEPS
from testbed.benches.decode.worker import GARBAGE, PATHS, USER_ERROR, make_cases
from testbed.benches.results import Row, export_cases
from testbed.benches.sizes import Size

SIZES = (Size(15, 4, 10), Size(15, 4, 16), Size(15, 6, 16), Size(64, 8, 48), Size(255, 8, 64))
DENSE = "paths, dense matrix"
YARDSTICK = "sklearn-omp"
GARBAGE_PER_PACKET = 5

_PRODUCTS_PER_PACKET = 10**6  # a baseline that needs more is given fewer packets
_FEWEST_PACKETS = 3
_MAX_BRANCHES = 3**7  # PL-OMP's list triples with each hop
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


def run_bench(
    sizes: Sequence[Size],
    packets: int,
    seed: int,
    progress: Progress = silent,
    more_algorithms: Sequence[str] = (),
    export: Path | None = None,
) -> Iterator[Row]:
    """The largest size is also given garbage. `export` is a folder for the matrices and paths."""
    require("sklearn", "bench")
    require("scipy", "bench")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "codebook.npz")
        for size in sizes:
            start = perf_counter()
            codebook = design_codebook(*size, seed, progress)
            assert codebook.evidence is not None
            made = {
                "certified": codebook.evidence.certified,
                "design_s": round(perf_counter() - start, 2),
            }
            if export:
                cases = make_cases(codebook, size.hops, PATHS, packets, seed)
                paths = [case.path for case in cases if case.path]
                export_cases(export, codebook.edges, codebook.signatures, paths)
            jobs = list(_jobs(codebook, size, packets, size == max(sizes)))
            usual = {algorithm for algorithm, _, _ in jobs}
            jobs[1:1] = ((name, PATHS, packets) for name in more_algorithms if name not in usual)
            rows = []
            for algorithm, case, count in jobs:
                progress(f"{size.nodes} nodes, {size.hops} hops: {algorithm} on {case}", 0, 0)
                save_codebook(file, _dense(codebook, seed) if case == DENSE else codebook)
                job = {"hops": size.hops, "algorithm": algorithm, "case": case}
                result = _in_child({"file": str(file), "packets": count, "seed": seed, **job})
                budget = DEFAULT_STEPS if algorithm == "exact" else None
                rows.append({**size._asdict(), **made, **job, **result, "budget_steps": budget})
            yardstick = next(row["median_us"] for row in rows if row["algorithm"] == YARDSTICK)
            for row in rows:
                yield row | {"time_vs_sklearn": round(row["median_us"] / yardstick, 3)}


def _jobs(
    codebook: Codebook, size: Size, packets: int, with_garbage: bool
) -> Iterator[tuple[str, str, int]]:
    def affordable(passes: int) -> int:
        share = _PRODUCTS_PER_PACKET / (passes * codebook.signatures.size)
        return min(packets, max(_FEWEST_PACKETS, int(packets * share)))

    yield "exact", PATHS, packets
    yield YARDSTICK, PATHS, affordable(size.hops)
    yield "sklearn-omp-batch", PATHS, affordable(size.hops)
    branches = 3 ** (size.hops - 1)
    if branches <= _MAX_BRANCHES:
        yield "pl-omp", PATHS, affordable(branches)
    yield "l1", PATHS, affordable(3000)
    if codebook.weight is not None:
        yield "exact", DENSE, packets
    if with_garbage:
        for case in GARBAGE:
            yield "exact", case, GARBAGE_PER_PACKET * packets


def _dense(codebook: Codebook, seed: int) -> Codebook:
    """The paper's kind of matrix, such as users bring to `ncee recover`."""
    count, symbols = codebook.signatures.shape
    signatures = draw_signatures(np.random.default_rng([seed, 2]), count, symbols, None)
    return replace(codebook, signatures=signatures, evidence=None)


def _in_child(job: Row) -> Row:
    with subprocess.Popen(
        [sys.executable, "-m", "testbed.benches.decode.worker", json.dumps(job)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        env=os.environ | _ONE_THREAD,
    ) as child:

        def outputs(timeout_s: float) -> tuple[str, str] | None:
            with suppress(subprocess.TimeoutExpired):
                return child.communicate(timeout=timeout_s)
            return None

        try:
            output, errors = wait_in_slices(outputs)
        finally:
            child.kill()
            child.wait()  # subprocess.run does not wait after Ctrl-C
    if child.returncode:
        cause = errors.strip().rpartition("\n")[2] or "it was killed, perhaps for its memory"
        if child.returncode == USER_ERROR:
            raise InputError(cause)
        raise NceeError(f"measuring {job['algorithm']} failed: {cause}")
    sys.stderr.write(errors)  # what a user's algorithm printed
    result: Row = json.loads(output.splitlines()[-1])
    return result
