import json

import numpy as np
import pytest
from cli import json_lines, ncee, refusal
from codebooks import random_codebook
from paper import gaussian_codebook

from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.recovery.algorithms import ALGORITHMS

PATHS = [(3, 1, 4, 0), (5, 0), (2, 5, 0)]
BINARY = random_codebook(6, 100, 0)


@pytest.fixture
def files(tmp_path):
    def write(codebook, paths=PATHS):
        np.savez(tmp_path / "mine.npz", edges=codebook.edges, signatures=codebook.signatures)
        cases = [
            {"source": p[0], "hops": len(p) - 1, "provenance": codebook.provenance(p).tolist()}
            for p in paths
        ]
        (tmp_path / "cases.jsonl").write_text("".join(json.dumps(case) + "\n" for case in cases))
        return tmp_path / "mine.npz", tmp_path / "cases.jsonl"

    return write


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_one_answer_a_case_in_order(files, algorithm):
    status = "unique" if algorithm == "exact" else "matched"
    answers = json_lines("recover", *files(BINARY), "--algorithm", algorithm, "--list-size", 2)
    assert answers == [{"status": status, "path": list(path)} for path in PATHS]


def test_floats_need_an_algorithm_other_than_exact(files):
    given = files(gaussian_codebook(6, 24, 0))
    assert "pl-omp" in refusal("recover", *given)
    answers = json_lines("recover", *given, "--algorithm", "PL-OMP")
    assert [tuple(answer["path"]) for answer in answers] == PATHS


def test_gamma_changes_the_column_that_omp_takes(files):
    answers = json_lines("recover", *files(BINARY, [(5, 0)]), "--algorithm", "omp", "--gamma", "2")
    assert answers == [{"status": "undecided", "path": None}]


def test_an_ambiguous_answer_lists_its_candidates(files):
    edges = np.array([(1, 2), (2, 0), (1, 3), (3, 0)])
    codebook = Codebook(edges, np.array([(1, 0), (0, 1), (0, 1), (1, 0)]))
    assert json_lines("recover", *files(codebook, [(1, 2, 0)]), "--algorithm", "pl-omp") == [
        {"status": "ambiguous", "path": None, "candidates": [[1, 2, 0], [1, 3, 0]]}
    ]


def test_a_bad_case_stops_the_run_before_any_answer(files):
    codebook, cases = files(BINARY)
    cases.write_text(cases.read_text() + '{"source": 1, "hops": 1, "provenance": [1]}')
    done = ncee("recover", codebook, cases, status=2)
    assert done.stdout == ""
    assert "cases.jsonl, line 4: provenance has 1 numbers" in done.stderr


def test_an_empty_file_is_pointed_out(files):
    done = ncee("recover", *files(BINARY, []))
    assert done.stdout == ""
    assert "holds no case" in done.stderr


def test_a_flag_of_another_algorithm_is_refused(files):
    assert "--pool is for" in refusal("recover", *files(BINARY), "--algorithm", "omp", "--pool", 4)
