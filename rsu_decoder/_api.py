"""The public functions. Each checks its arguments and hands over to the private modules."""

import os
from collections.abc import Generator, Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rsu_decoder.codebook.arrays import checked_codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.health import Health
from rsu_decoder.daemon.capture import decode_capture, open_capture
from rsu_decoder.daemon.intake import Intake
from rsu_decoder.downlink import client
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.record import Record as Record
from rsu_decoder.pipeline.stream import StreamDecoder
from rsu_decoder.recovery import algorithms
from rsu_decoder.recovery.checked import CheckedRecoverer, whole
from rsu_decoder.recovery.result import Recoverer as Recoverer
from rsu_decoder.recovery.result import Recovery as Recovery


def listen(
    network: str | os.PathLike[str], port: str | None = None, *, algorithm: str | None = None
) -> Generator[Record, None, None]:
    """Records from the RSU's radio, for ever. `network` is a folder made by `ncee init`.

    Like `ncee rsu`, it sends beacons, reconnects and follows changes to the folder. It stores
    nothing. The port opens with the first record asked for, and closes with the generator.
    """
    opened = Network.open(network)
    port = port or opened.settings.rsu.port
    if not port:
        raise InputError("no port is named; give one, or set port under [rsu] in network.toml")
    health = Health()
    intake = Intake(opened, port, health, algorithm=algorithm)
    try:
        while True:
            yield from intake.take()
            health.log()
    finally:
        intake.reader.close()


def read_capture(
    network: str | os.PathLike[str],
    capture: str | os.PathLike[str],
    *,
    algorithm: str | None = None,
) -> Generator[Record, None, None]:
    """The records in a file of raw serial bytes. Their `time` is None."""
    decoder = StreamDecoder(Network.open(network), algorithm)
    with open_capture(capture) as file:
        for records in decode_capture(file, decoder):
            yield from records


def send(
    network: str | os.PathLike[str],
    node: int | str,
    data: bytes | str,
    *,
    wait_s: float | None = None,
) -> Literal["done", "failed", "not delivered", "unknown"]:
    """Give bytes to a node's application, at most once, and say what became of them.

    It goes through the `ncee rsu` or `ncee collect` that runs on the folder. `node` is an id or a
    name, and text is sent as UTF-8.
    """
    opened = Network.open(network)
    if not isinstance(data, str | bytes | bytearray | memoryview):
        raise InputError(f"data must be bytes or text, not {type(data).__name__}")
    if not isinstance(wait_s, int | float | None):
        raise InputError(f"wait_s must be a number of seconds, not {wait_s!r}")
    body = data.encode(errors="replace") if isinstance(data, str) else bytes(data)
    return client.send(opened, opened.find_node(str(node)), body, wait_s).outcome


def make_recoverer(
    edges: ArrayLike,
    signatures: ArrayLike,
    algorithm: str = "exact",
    *,
    list_size: int = 3,
    picks: int = 2,
    pool: int | None = None,
    gamma: Sequence[int] = (),
) -> Recoverer:
    """Recovery on any matrix: row i of `signatures` belongs to the edge (from, to) `edges[i]`.

    `list_size`, `picks` and `pool` are the paper's L, v and w. `gamma` makes omp its Γ-OMP.
    """
    try:
        tables = {"edges": np.asarray(edges), "signatures": np.asarray(signatures)}
    except ValueError as error:
        raise InputError(f"edges and signatures must be tables of numbers: {error}") from None
    codebook = checked_codebook(tables)
    if not isinstance(gamma, Iterable):
        raise InputError("gamma must be a sequence of ranks, such as (2, 1)")
    recoverer = algorithms.make_recoverer(
        codebook,
        algorithm,
        list_size=whole("list_size", list_size),
        picks=whole("picks", picks),
        pool=None if pool is None else whole("pool", pool),
        gamma=[whole("each rank of gamma", rank) for rank in gamma],
    )
    return CheckedRecoverer(recoverer, codebook.symbols)
