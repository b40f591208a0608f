"""The paper's two tests on a set of edges, as O(h) walks. greedy/matrix_form.py defines them.

Edges come flat, as [tail, head, tail, head, ...], in any order.
"""

from collections.abc import Sequence

from node_firmware.wire import RSU
from rsu_decoder.recovery.result import NodePath


def as_path(source: int, ends: Sequence[int]) -> NodePath | None:
    """The path from `source` to the RSU that is made of exactly these edges."""
    path = _follow(source, dict(zip(ends[::2], ends[1::2], strict=True)))
    return tuple(path) if path[-1] == RSU and len(set(path)) == len(ends) // 2 + 1 else None


def complete_path(source: int, ends: Sequence[int]) -> NodePath | None:
    """The path from `source` to the RSU that is made of these edges and one missing link."""
    tails, heads = ends[::2], ends[1::2]
    front = _follow(source, dict(zip(tails, heads, strict=True)))
    back = _follow(RSU, dict(zip(heads, tails, strict=True)))
    path = (*front, *reversed(back))
    return path if len(path) == len(set(path)) == len(tails) + 2 else None


def _follow(start: int, onward: dict[int, int]) -> list[int]:
    walk = [start]
    while start in onward:
        start = onward.pop(start)  # so that a cycle ends
        walk.append(start)
    return walk
