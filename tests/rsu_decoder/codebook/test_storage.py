import io
import os
import pickle
import tracemalloc
import zipfile
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from codebooks import random_codebook
from hypothesis import given, settings
from hypothesis import strategies as st

from rsu_decoder.codebook import npz
from rsu_decoder.codebook.codebook import Evidence
from rsu_decoder.codebook.storage import export_codebook, load_codebook, save_codebook
from rsu_decoder.common.errors import InputError

CODEBOOK = random_codebook(5, 6, seed=1)
EDGES, BITS = CODEBOOK.edges, CODEBOOK.signatures


@pytest.fixture
def file(tmp_path):
    return tmp_path / "codebook.npz"


def refusal(file, owner=None):
    with pytest.raises(InputError) as caught:
        load_codebook(file, owner)
    assert str(file) in str(caught.value)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def changed(array, index, value):
    array = array.astype(type(value))
    array[index] = value
    return array


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def write_zip(file, signatures, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file, "w", method) as archive:
        archive.writestr("edges.npy", npy(EDGES))
        archive.writestr("signatures.npy", signatures)


def header(shape):
    buffer = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


@pytest.mark.parametrize("evidence", [None, Evidence(3, 40, 0, True), Evidence(8, 99, 2, False)])
def test_round_trip(file, evidence):
    save_codebook(file, replace(CODEBOOK, evidence=evidence), "ours")
    loaded = load_codebook(file, "ours")
    assert (loaded.edges == EDGES).all()
    assert (loaded.signatures == BITS).all()
    assert loaded.evidence == evidence
    assert os.name != "posix" or file.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("owner", ["theirs", ""])
def test_another_networks_codebook_is_refused(file, owner):
    save_codebook(file, CODEBOOK, owner)
    assert "another network" in refusal(file, "ours")


@pytest.mark.parametrize(("edges", "signatures"), [(EDGES[1:], BITS[1:]), (EDGES, 2 * BITS)])
def test_a_networks_codebook_has_bits_for_every_edge(file, edges, signatures):
    np.savez(file, owner="ours", edges=edges, signatures=signatures)
    assert "altered" in refusal(file, "ours")


def test_a_later_format_is_refused_whatever_it_holds(file):
    np.savez(file, format=2, edges=np.array([None]))
    assert "format 2, from a newer ncee" in refusal(file)


@pytest.mark.parametrize("kind", [bool, np.int8, ">i4", np.uint64, np.float16, np.float64])
@pytest.mark.parametrize("order", "CF")
def test_reads_arrays_as_people_save_them(file, kind, order):
    edges = EDGES.astype(np.uint8 if kind is bool else kind, order=order)
    np.savez(file, Edges=edges, SIGNATURES=BITS.astype(kind, order=order), notes=np.array([None]))
    loaded = load_codebook(file)
    assert (loaded.edges.tolist(), loaded.signatures.tolist()) == (EDGES.tolist(), BITS.tolist())


@pytest.mark.parametrize("signatures", [BITS - 0.25, (100 * BITS).astype(np.int8)])
def test_other_numbers_add_up_unharmed(file, signatures):
    np.savez(file, edges=EDGES, signatures=signatures)
    rows = CODEBOOK.rows[[1, 2, 3], [2, 3, 0]]
    expected = signatures[rows].astype(float).sum(axis=0)
    assert load_codebook(file).provenance((1, 2, 3, 0)).tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("edges", "signatures", "words"),
    [
        (EDGES, None, "no array 'signatures'"),
        (EDGES.T, BITS, "transpose"),
        (EDGES, BITS.T, "transpose"),
        (EDGES, BITS[1:], "one row"),
        (EDGES, BITS[:, 0], "shape (16,)"),
        (EDGES, BITS[:, :0], "shape (16, 0)"),
        (EDGES, np.zeros((16, 1025)), "limit is 1024"),
        (EDGES, changed(BITS, (3, 1), np.nan), "row 3 of 'signatures' has NaN"),
        (changed(EDGES, (2, 1), np.inf), BITS, "row 2 of 'edges' has NaN or infinity"),
        (EDGES, BITS.astype(complex), "complex128"),
        (EDGES, BITS.astype(str), "integers or floats"),
        (np.array([["1"]]), BITS, "'edges' must hold real numbers"),
        (changed(EDGES, (0, 0), -1), BITS, "from 0 to 254"),
        (changed(EDGES, (0, 0), 10**9), BITS, "from 0 to 254"),
        (changed(EDGES, (0, 0), 1.5), BITS, "whole numbers"),
        (changed(EDGES, 4, 2), BITS, "row 4 of 'edges' joins a node to itself"),
        (EDGES[[0, *range(15)]], BITS, "more than once"),
        (EDGES + 1, BITS, "RSU is 0"),
    ],
)
def test_a_wrong_array_is_named(file, edges, signatures, words):
    np.savez(file, edges=edges, **({} if signatures is None else {"signatures": signatures}))
    assert words in refusal(file)


class Trap:
    def __init__(self, folder):
        self.folder = folder

    def __reduce__(self):
        return os.mkdir, (str(self.folder),)


def test_nothing_is_unpickled(file, tmp_path):
    trap = Trap(tmp_path / "sprung")
    np.savez(file, edges=EDGES, signatures=np.array([trap]))
    assert "type object" in refusal(file)
    file.write_bytes(pickle.dumps(trap))
    assert "not an .npz" in refusal(file)
    assert not trap.folder.exists()


@pytest.mark.parametrize(
    ("start", "method", "words"),
    [
        (header((10**6, 10**6)), zipfile.ZIP_DEFLATED, "the limit is 16,777,216"),
        (header((-1, 6)), zipfile.ZIP_DEFLATED, "the limit is"),
        (header((16, 6)), zipfile.ZIP_DEFLATED, "damaged"),
        (header((16, 6)), zipfile.ZIP_BZIP2, "unusual way"),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\x7f", zipfile.ZIP_DEFLATED, "damaged"),
    ],
    ids=["shape", "negative", "tail", "bzip2", "header"],
)
def test_a_bomb_takes_no_memory(file, start, method, words):
    write_zip(file, start + bytes(20 * 2**20), method)
    tracemalloc.start()
    try:
        assert words in refusal(file)
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


def test_a_huge_or_missing_file_is_refused(file, monkeypatch):
    assert "cannot read" in refusal(file)
    save_codebook(file, CODEBOOK)
    monkeypatch.setattr(npz, "MAX_FILE_BYTES", 100)
    assert "over the limit" in refusal(file)


@settings(max_examples=300)
@given(data=st.data(), inside=st.booleans())
def test_damage_is_refused_or_harmless(tmp_path_factory, data, inside):
    file = tmp_path_factory.getbasetemp() / "damaged.npz"
    write_zip(file, npy(BITS), zipfile.ZIP_STORED)
    raw = bytearray(npy(BITS) if inside else file.read_bytes())
    for _ in range(data.draw(st.integers(1, 3))):
        raw[data.draw(st.integers(0, len(raw) - 1))] = data.draw(st.integers(0, 255))
    if inside:
        write_zip(file, raw)
    else:
        file.write_bytes(raw)
    with suppress(InputError):
        loaded = load_codebook(file)
        assert inside or loaded.signatures.tolist() == BITS.tolist()


def test_an_export_replaces_only_an_export(file):
    export_codebook(file, CODEBOOK)
    export_codebook(file, CODEBOOK)
    for write in (
        lambda: save_codebook(file, CODEBOOK, "ours"),
        lambda: np.savez(file, edges=EDGES, signatures=BITS),
        lambda: file.write_text("notes"),
    ):
        write()
        before = file.read_bytes()
        with pytest.raises(InputError, match="choose another name"):
            export_codebook(file, CODEBOOK)
        assert file.read_bytes() == before
