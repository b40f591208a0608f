import json
import subprocess
import sys
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from codebooks import random_codebook
from roadside import roadside_fixture, small_network  # noqa: F401

import rsu_decoder
from rsu_decoder.serial_api.port import open_port
from rsu_decoder.store.commands import CommandTable
from testbed.traffic import Traffic


def test_the_surface_is_small_and_loads_late():
    assert all(getattr(rsu_decoder, name).__name__ == name for name in dir(rsu_decoder))
    assert not hasattr(rsu_decoder, "Network")
    script = "import sys, rsu_decoder; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_listening_gives_records_stores_none_and_frees_the_port(roadside):
    folder, port = roadside.network.folder, roadside.radio.port
    roadside.radio.hear(sent := list(Traffic(roadside.network).at_random(5)))
    with closing(rsu_decoder.listen(folder, port)) as records:
        assert [record.path for record in islice(records, 5)] == [one.path for one in sent]
    open_port(port, 115200).close()
    assert not list(folder.glob("*.db"))


def test_listening_gives_values(roadside):
    roadside.radio.hear([Traffic(roadside.network).send((3, 0), b"21C")])
    with closing(rsu_decoder.listen(roadside.network.folder, roadside.radio.port)) as records:
        assert next(records).values == {"temperature": 21}


def test_sending_goes_through_the_running_daemon(roadside):
    folder = roadside.network.with_name(3, "gate").folder
    assert rsu_decoder.send(folder, "Gate", "open", wait_s=0.05) == "not delivered"
    for node, data, wait_s in (
        (9, b"", 1),
        (0, b"", 1),
        (3, 5, 1),
        (3, bytes(99), 1),
        (3, "", "1"),
    ):
        with pytest.raises(rsu_decoder.InputError):
            rsu_decoder.send(folder, node, data, wait_s=wait_s)
    roadside.start()
    assert rsu_decoder.send(folder, 3, b"open", wait_s=0.5) == "not delivered"
    with CommandTable(folder) as table:
        assert table.is_served()


def test_mistakes_are_ncee_errors(roadside, tmp_path):
    folder = roadside.network.folder
    for kind, records in (
        (rsu_decoder.InputError, rsu_decoder.listen(folder)),
        (rsu_decoder.RadioError, rsu_decoder.listen(folder, str(tmp_path / "none"))),
        (rsu_decoder.InputError, rsu_decoder.listen(folder, roadside.radio.port, algorithm="x")),
        (rsu_decoder.InputError, rsu_decoder.read_capture(folder, tmp_path / "none")),
    ):
        with pytest.raises(kind):
            next(records)


def test_a_capture_of_another_network_is_explained(roadside, tmp_path, caplog):
    capture = tmp_path / "other.bin"
    capture.write_bytes(Traffic(small_network(symbols=31)).send((1, 0)).frame())
    assert not list(rsu_decoder.read_capture(roadside.network.folder, capture))
    assert "no packet is from this network" in caplog.text


@pytest.mark.parametrize("algorithm", ["exact", "pl-omp", "l1"])
def test_every_algorithm_judges_its_arguments_alike(algorithm):
    codebook, path = random_codebook(6, 48, seed=1), (3, 1, 4, 0)
    recover = rsu_decoder.make_recoverer(codebook.edges, codebook.signatures, algorithm).recover
    field = codebook.provenance(path)
    assert json.dumps(recover(np.int64(3), 3.0, field, np.uint8(4)).path) == "[3, 1, 4, 0]"
    fields = None, field[1:], field[:, None], ["1"] * 48, [[1], [1, 2]]
    for mistake in ("3", 3, field), (3, 2.5, field), *((3, 3, wrong) for wrong in fields):
        with pytest.raises(rsu_decoder.InputError):
            recover(*mistake)


@pytest.mark.parametrize("algorithm", ["exact", "omp", "l-omp", "pl-omp", "gomp", "l-gomp", "l1"])
def test_every_algorithm_recovers_on_plain_lists(algorithm):
    codebook, path = random_codebook(6, 48, seed=1), (3, 1, 4, 0)
    edges, signatures = codebook.edges.tolist(), codebook.signatures.tolist()
    recoverer = rsu_decoder.make_recoverer(edges, signatures, algorithm)
    assert recoverer.recover(3, 3, codebook.provenance(path).tolist()).path == path


@pytest.mark.parametrize(
    ("edges", "signatures", "options"),
    [
        ([[1, 0], [2]], [[1], [0]], {}),
        ([[1, 0]], [[1], [0]], {}),
        ([[1, 0]], [[None]], {}),
        ([[1, 0]], [[0.5]], {}),
        ([[1, 0]], [[np.nan]], {"algorithm": "omp"}),
        ([[1, 0]], [[1]], {"algorithm": "l-omp", "list_size": 0}),
        ([[1, 0]], [[1]], {"algorithm": "l-omp", "list_size": "3"}),
        ([[1, 0]], [[1]], {"algorithm": "omp", "gamma": 2}),
    ],
)
def test_a_bad_matrix_is_an_input_error(edges, signatures, options):
    with pytest.raises(rsu_decoder.InputError):
        rsu_decoder.make_recoverer(edges, signatures, **options)
