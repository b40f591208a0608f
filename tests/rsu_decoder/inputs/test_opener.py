import bz2
import gzip
import os
import random
from pathlib import Path

import pytest

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.opener import read_bytes, read_chunks

DATA = random.Random(1).randbytes(100_000)


@pytest.fixture
def read(tmp_path):
    def read(data, limit=2**30):
        (tmp_path / "file").write_bytes(data)
        return read_bytes(tmp_path / "file", limit)

    return read


def test_gzip_is_known_by_content(read):
    assert read(DATA) == read(gzip.compress(DATA)) == DATA
    assert read(gzip.compress(b"a") + gzip.compress(b"b")) == b"ab"
    assert read(b"") == b""


def test_the_limit_is_on_what_is_unpacked(read):
    assert len(read(gzip.compress(bytes(2048)), 2048)) == 2048
    for data in (bytes(2049), gzip.compress(bytes(2049))):
        with pytest.raises(InputError, match="over the limit of 2 KiB"):
            read(data, 2048)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(bytes(2**20)) * 1000, "gzip bomb"),
        (gzip.compress(DATA)[:-20], "cut or damaged"),
        (gzip.compress(b"text " * 99)[:12] + DATA, "cut or damaged"),
        (bz2.compress(b"text"), "packed with bzip2"),
    ],
    ids=["bomb", "cut", "damaged", "bzip2"],
)
def test_what_cannot_be_unpacked_is_named(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_a_bomb_is_refused_before_any_of_it_is_handed_over(tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(b"1,0,1\n" * 2**22))
    with pytest.raises(InputError, match="gzip bomb"):
        next(read_chunks(tmp_path / "file", 2**30))


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_a_pipe_is_read():
    reader, writer = os.pipe()
    with open(reader, "rb"):
        with open(writer, "wb") as pipe:
            pipe.write(gzip.compress(b"text"))
        assert read_bytes(Path(f"/dev/fd/{reader}"), 99) == b"text"
