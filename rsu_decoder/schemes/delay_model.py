"""What a scheme adds to a hop, in a model: instructions at a speed, and bytes on air.

NCEE's instructions depend on the steps that are generated for a network. They are forecast by
running those steps on random signatures, with a price for each operation. The prices are wasm32
instructions, fitted to `ncee bench delay`, and a test holds the two together.
"""

import ast
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np

from node_firmware.schemes import ncee
from rsu_decoder.codebook.codebook import draw_signatures
from rsu_decoder.common import syntax
from rsu_decoder.schemes.ncee_steps import module_source

SPEED = 50.0
"""wasm32 instructions that a radio is taken to run in a microsecond. docs/delay.md says why."""
BYTE_US = 32

_PATHS = 16
_CALL = 1150
_PRICES: dict[type, int] = {
    ast.Subscript: 280,
    ast.BinOp: 210,
    ast.AugAssign: 240,
    ast.Name: 50,
    ast.If: 40,
    ast.For: 1340,
    ast.Call: 3610,
    ast.Tuple: 160,
}


def added_us(instructions: float, added_bytes: float, speed: float = SPEED) -> float:
    return round(instructions / speed + BYTE_US * added_bytes, 1)


@lru_cache(256)
def ncee_instructions(symbols: int, max_hops: int, weight: int | None) -> tuple[float, ...]:
    """The mean at each hop of the longest paths. `weight` is that of each signature."""
    tree = syntax.parse(module_source(symbols, max_hops))
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and node.name.startswith("_hop"):
            node.body = _metered(node.body)
    module: dict[str, Any] = {"spent": []}
    exec(compile(ast.fix_missing_locations(tree), "<steps>", "exec"), module)
    rows = draw_signatures(np.random.default_rng(0), _PATHS * max_hops, symbols, weight)
    config = SimpleNamespace(signatures=np.packbits(rows, axis=1, bitorder="little").tobytes())
    totals = [0] * max_hops
    for first in range(0, len(rows), max_hops):
        packet = bytearray()
        for hops, step in enumerate(module["steps"](config)):
            packet = packet.ljust(ncee.size(symbols, hops + 1), b"\0")
            step(packet, module["edge"](config, first + hops))
            totals[hops] += sum(module["spent"])
            module["spent"].clear()
    return tuple(_CALL + total / _PATHS for total in totals)


def _metered(body: list[ast.stmt]) -> list[ast.stmt]:
    """The same lines, after one that notes the price of all but their inner blocks."""
    price = 0
    for line in body:
        parts: list[ast.AST] = [line]
        if isinstance(line, ast.If | ast.For):
            parts = [line.test if isinstance(line, ast.If) else line.iter]
            price += _PRICES.get(type(line), 0)
            line.body = _metered(line.body)
        price += sum(_PRICES.get(type(node), 0) for part in parts for node in ast.walk(part))
    return [*syntax.parse(f"spent.append({price})").body, *body]
