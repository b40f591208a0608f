"""The table of schemes: one module for each way of embedding an edge. A node carries only its own.

A module has `field_bytes`, `edge` and `steps`, as interfaces.Scheme describes them.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


def load(kind: int) -> "Any":
    # fmt: off
    if kind == 0: from node_firmware.schemes import ncee; return ncee
    if kind == 1: from node_firmware.schemes import bloom; return bloom
    if kind == 2: from node_firmware.schemes import idlist; return idlist
    if kind == 4: from node_firmware.schemes import chain; return chain
    # fmt: on
    raise ValueError("no such scheme")
