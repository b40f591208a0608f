import pickle

import pytest
from codebooks import random_codebook

from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.user_algorithm import AlgorithmError, UserRecoverer

CODEBOOK = random_codebook(6, 12, 0)
PATH = (3, 1, 0)


@pytest.fixture
def recover(tmp_path):
    def recover(body, name="make"):
        source = f"import numpy as np\ndef make(e, s):\n    def solve(*case):\n        {body}\n"
        (tmp_path / "My way.py").write_text(source + "    return solve\n")
        recoverer = UserRecoverer(f"{tmp_path / 'My way.py'}:{name}", CODEBOOK)
        return recoverer.recover(3, 2, CODEBOOK.provenance(PATH))

    return recover


@pytest.mark.parametrize(
    ("answer", "status", "path"),
    [
        ("[3, 1, 0]", "matched", PATH),
        ("np.array([3.0, 1.0, 0.0])", "matched", PATH),
        ("(3, np.uint8(2), 0)", "guess", (3, 2, 0)),
        ("[3, 0]", "guess", (3, 0)),
        ("[3, 3, 0]", "guess", (3, 3, 0)),
        ("None", "undecided", None),
    ],
)
def test_only_a_path_that_explains_the_field_is_matched(recover, answer, status, path):
    recovery = recover(f"return {answer}")
    assert (recovery.status, recovery.path) == (status, path)


@pytest.mark.parametrize(
    "answer", ["[]", "[3]", "'310'", "[0, 1, 3]", "[3, 6, 0]", "[3, 1.5, 0]", "np.eye(3)", "7"]
)
def test_a_malformed_answer_is_reported_with_its_case(recover, answer):
    with pytest.raises(AlgorithmError, match=r'answered .* case {"source": 3, "hops": 2, "prov'):
        recover(f"return {answer}")


@pytest.mark.parametrize("body", ["1 / 0", "raise SystemExit"])
def test_an_exception_is_reported_with_its_line_and_case_from_any_process(recover, body):
    with pytest.raises(AlgorithmError, match=r"raised \w+ on line 4") as caught:
        recover(body)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value)
    assert copy.case["provenance"] == CODEBOOK.provenance(PATH).tolist()


def test_it_cannot_change_our_matrix_or_our_output(recover, capsys):
    before = CODEBOOK.signatures.tolist(), CODEBOOK.edges.tolist()
    recover("print((2 * s - 1).min()); s[:] = e[:] = 0")
    assert (CODEBOOK.signatures.tolist(), CODEBOOK.edges.tolist()) == before
    assert capsys.readouterr() == ("", "-1\n")


@pytest.mark.parametrize(
    ("body", "name", "message"),
    [
        ("pass", "other", "no function other; it has make"),
        ("pass", "", "as FILE.py:NAME"),
        ("return (", "make", "cannot be loaded: SyntaxError.*line 4"),
        ("pass\n    return 5", "make", "returned 5 .*return a function"),
        ("pass\ndef direct(n, h, y):\n    pass", "direct", r"must take \(edges, signatures\)"),
    ],
)
def test_a_file_that_does_not_serve_says_why(recover, body, name, message):
    with pytest.raises(InputError, match=message):
        recover(body, name)
