import json

import numpy as np
import pytest
from cli import json_lines, ncee, refusal
from codebooks import random_codebook
from paper import gaussian_codebook
from scipy.io import savemat
from scipy.sparse import csc_matrix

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


@pytest.mark.parametrize(
    "save",
    [
        lambda file, matrix: np.save(file, matrix),
        lambda file, matrix: np.savetxt(file, matrix.T, "%d", ";", header="A"),
        lambda file, matrix: savemat(file, {"A": matrix, "n": 6, "B": np.eye(3)}),
        lambda file, matrix: savemat(file, {"Phi": csc_matrix(matrix)}, do_compression=True),
    ],
    ids=["npy", "transposed csv", "mat", "sparse mat"],
)
def test_the_papers_matrix_is_read_in_its_order_with_the_rsu_last(files, tmp_path, save):
    codebook = random_codebook(6, 90, 0)
    columns = [(i, j % 6) for i in range(1, 6) for j in range(1, 7) if i != j]
    with open(tmp_path / "matrix", "wb") as file:
        save(file, np.array([codebook.provenance(edge) for edge in columns], float).T)
    answers = json_lines("recover", tmp_path / "matrix", files(codebook)[1])
    assert [tuple(answer["path"]) for answer in answers] == PATHS


def test_a_matrix_of_another_shape_is_told_the_right_one(files, tmp_path):
    (tmp_path / "a.csv").write_text("1,0,1\n0,1,1\n")
    assert "(n-1)² columns" in refusal("recover", tmp_path / "a.csv", files(BINARY)[1])
