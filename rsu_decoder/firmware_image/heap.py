"""Forecasts a node's free heap, so that what cannot run is refused before it is written.

Code takes heap in step with the size of its syntax tree. The prices are fitted to 32-bit
MicroPython, and a test holds them to it. docs/firmware.md has the method.
"""

import ast
from collections.abc import Iterable, Mapping
from functools import lru_cache

from rsu_decoder.common import syntax
from rsu_decoder.common.errors import InputError
from rsu_decoder.firmware_image.boot_code import lasting_code
from rsu_decoder.firmware_image.compiler import link_files, split_image, strip_source

HEAP_BYTES = 32_000
_DATA_BYTES = 3_900  # tables and buffers, and the names that boot code leaves behind
_BYTES_PER_NODE = 2
_RADIO_BYTES = 1_900  # what a radio's instruction set takes beyond WebAssembly
_TRAFFIC_BYTES = 3_000  # a full queue, and room for the garbage of one packet
_SOURCE_BYTES = 7_000  # compiling on the radio, and the holes that it leaves


def live_bytes(image: Mapping[str, bytes]) -> int:
    """Of a node that relays, from its source files."""
    firmware, others = split_image(image)
    trees = [syntax.parse(strip_source(source)) for source in others.values()]
    return _DATA_BYTES + _firmware_bytes(tuple(firmware.items())) + _code_bytes(trees)


def check_fits(image: Mapping[str, bytes], *, is_bytecode: bool) -> None:
    as_bytecode = live_bytes(image) + _RADIO_BYTES + _TRAFFIC_BYTES
    needed = as_bytecode + _SOURCE_BYTES * (not is_bytecode)
    if needed > HEAP_BYTES:
        fix = (
            "give --bytecode v5 (MicroPython 1.12 to 1.18) or v6"
            if as_bytecode <= HEAP_BYTES
            else "shrink the application, or take a scheme with no codebook"
        )
        raise InputError(
            f"as {'bytecode' if is_bytecode else 'source files'} this node needs about "
            f"{round(needed, -2):,} bytes of heap, and a radio has {HEAP_BYTES:,}; {fix}"
        )


@lru_cache(4)
def _firmware_bytes(files: tuple[tuple[str, bytes], ...]) -> int:
    return _code_bytes(lasting_code(link_files(files)))


def _code_bytes(trees: Iterable[ast.AST]) -> int:
    nodes = [node for tree in trees for node in ast.walk(tree)]
    values = (node.value for node in nodes if isinstance(node, ast.Constant))
    texts = sum(len(value) for value in values if isinstance(value, str | bytes))
    return texts + _BYTES_PER_NODE * len(nodes)
