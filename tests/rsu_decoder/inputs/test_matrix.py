import pytest

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import read_matrix
from rsu_decoder.inputs.text import TextFile


def read(tmp_path, text):
    (tmp_path / "a").write_text(text)
    return read_matrix(TextFile(tmp_path / "a"), 100).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "Matrix A\ne1;e2;e3;e4\n1;0,5;-2;0\n\n0;1;1;3\n",
        ",0,1,2,3\n0,1,0.5,-2,0\n1,0,1,1,3\n",
        "0,1,2,3\n1,0.5,-2,0\n0,1,1,3\n",
        "```\nfirst 1 5e-1 -2 0\nsecond 0 1 1 3\n```\n",
    ],
)
def test_titles_headers_and_labels_are_left_out(tmp_path, text):
    assert read(tmp_path, text) == [[1, 0.5, -2, 0], [0, 1, 1, 3]]


@pytest.mark.parametrize("first", ["1,(2),3,4", "NaN,2,3,4", ",2,3,4", "1,2,3,#N/A", "#REF!,2,3,4"])
def test_a_spoilt_first_row_is_not_taken_for_a_header(tmp_path, first):
    with pytest.raises(InputError, match=r"line [12]"):
        read(tmp_path, f"{first}\n5,6,7,8\n")
