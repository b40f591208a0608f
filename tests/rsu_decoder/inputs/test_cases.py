import json
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.cases import Case, read_cases

FIRST = '{"source": 3, "hops": 2, "provenance": [2, 0, 1]}'
SECOND = '{"source": 1, "hops": 1, "provenance": [0.5, -1, 1e2]}'
CLEAN = f"{FIRST}\n{SECOND}\n"
CASES = [Case(3, 2, [2, 0, 1]), Case(1, 1, [0.5, -1, 100])]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("cases") / "cases.jsonl"

    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_cases(path, nodes=5, symbols=3)

    return read


SAVED = {
    "clean": CLEAN,
    "no last newline": CLEAN.rstrip(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "files joined": f"{FIRST}\n".encode("utf-8-sig") + SECOND.encode("utf-8-sig"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "blank lines": f"\n{FIRST}\n \t\n{SECOND}\n\n",
    "comments": f"# run 3\n{FIRST} // good\n// next\n{SECOND} # last",
    "fence": f"```json\n[{FIRST},\n{SECOND}]\n```\n",
    "array": json.dumps([json.loads(FIRST), json.loads(SECOND)], indent=2),
    "trailing commas": CLEAN.replace("]}", ",],},"),
    "letter case": CLEAN.replace("source", "Source ").replace("hops", "HOPS"),
    "quoted numbers": CLEAN.replace("3", '"3"').replace("0.5", '" 0,5"'),
    "whole floats": CLEAN.replace("3", "3.0"),
    "other keys": CLEAN.replace("{", '{"path": [3, 1, 0], "note": "é // #, ]", '),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(read, form):
    assert read(SAVED[form]) == CASES


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("3", "0", "0 is the RSU"),
        ("3", "5", "from 1 to 4"),
        ("3", "2.5", "whole number"),
        ("3", "true", "source is true"),
        ("3", "null", "source is null"),
        ("3", '"n/a"', 'source is "n/a"'),
        ("3", "9" * 5000, "too long"),
        ('"hops": 2', '"hops": 255', "from 1 to 254"),
        ('"hops": 2', '"hops": 2, "Hops": 3', "given twice"),
        ("provenance", "provenence", 'is "provenence" a misspelling'),
        ("[2, 0, 1]", "[2, 0]", "has 2 numbers"),
        ("[2, 0, 1]", '"2 0 1"', "must be a list"),
        ("[2, 0, 1]", "[2, NaN, 1]", "symbol 2 is NaN"),
        ("[2, 0, 1]", '[2, 0, "1e999"]', "symbol 3"),
        ("[2, 0, 1]", "[[2], 0, 1]", "symbol 1 is a list"),
        ("[2, 0, 1]", "[" * 200_000, "too deep"),
        ("]}", "", "not JSON"),
        ('"', "'", "not JSON"),
        (FIRST, "7", "must be an object"),
    ],
    ids=lambda text: text[:16],
)
def test_a_mistake_is_named_with_its_file_and_line(read, old, new, cause):
    with pytest.raises(InputError, match=r"cases\.jsonl, line 4: ") as caught:
        read(f"// title\n{SECOND}\n\n{FIRST.replace(old, new)}\n{SECOND}\n")
    assert cause in str(caught.value)


@given(st.integers(0, len(CLEAN)), st.integers(0, 6), st.binary(max_size=6) | st.text(max_size=6))
def test_damage_gives_a_message_or_valid_cases(read, at, lost, junk):
    junk = junk.encode() if isinstance(junk, str) else junk
    with suppress(InputError):
        for case in read(CLEAN[:at].encode() + junk + CLEAN[at + lost :].encode()):
            assert 0 < case.source < 5 and case.hops > 0 and len(case.provenance) == 3
