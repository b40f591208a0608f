"""Writes a radio's NCEE module for one size of network. node_firmware/schemes/ncee.py is its twin.

On a radio an operation costs the same for one bit as for thirty, and a loop costs more than the
work in it. So each hop count gets straight-line code with its offsets filled in, and all that
depends only on the edge is worked out in `edge`, once for each parent. Past what the heap can
spare, the groups are looped over.

The steps allocate nothing: no integer passes 30 bits, and no frame passes the 11 words that
MicroPython keeps on the C stack. A corrupt field gives another one, and never an exception.
"""

import re
from collections.abc import Iterable
from functools import lru_cache

from rsu_decoder.schemes.ncee_lanes import SPREAD, Lanes
from rsu_decoder.schemes.ncee_planes import Planes

_MAX_UNROLLED_LINES = 260  # in all; about 2.5 KB of heap
_MAX_UNPACKED = 4  # each takes two words of the frame
_ITEM = re.compile(r"\{(.*?)\}")  # marks what a step takes from its prepared edge


@lru_cache(16)
def module_source(symbols: int, max_hops: int) -> str:
    lanes = [Lanes(symbols, hops) for hops in range(max_hops)]
    planes = [Planes(symbols, hops) for hops in range(max_hops)]
    # The lanes go first, since a new plane lies where they were.
    pairs = list(zip(lanes, planes, strict=True))
    bodies = [(*first.code(), *then.unrolled()) for first, then in pairs]
    if sum(map(len, set(bodies))) > _MAX_UNROLLED_LINES:
        bodies = [(*first.code(), *then.looped()) for first, then in pairs]
    items = _items(line for body in bodies for line in body)
    names = {body: f"_hop_{bodies.index(body) + 1}" for body in bodies}
    stride, sizes = (symbols + 7) // 8, bytes([0, *(hop.field_bytes for hop in planes)])
    parts = [
        *dict.fromkeys(table for hop in lanes for table in hop.tables()),
        _function("field_bytes(config, hops)", [f"return {sizes!r}[hops]"]),
        _function(
            "edge(config, neighbour)",
            [
                f"signature = config.signatures[neighbour * {stride} : (neighbour + 1) * {stride}]",
                f"return {', '.join(items)}",
            ],
        ),
        *(_function(f"{name}(packet, edge)", _bound(body, items)) for body, name in names.items()),
        _function("steps(config)", [f"return [{', '.join(names[body] for body in bodies)}]"]),
    ]
    if any("_spread(" in part for part in parts):
        parts.insert(0, SPREAD)
    return "\n\n".join(["from node_firmware.compat import pack_into\n", *parts])


def _items(lines: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(item for line in lines for item in _ITEM.findall(line)))


def _bound(body: tuple[str, ...], items: list[str]) -> list[str]:
    """With the cheapest way to each item of the edge filled in."""
    stores = {value: target for target, _, value in (line.partition(" = ") for line in body)}
    if len(body) == len(items) > 1 and stores.keys() == {f"{{{item}}}" for item in items}:
        return [", ".join(stores[f"{{{item}}}"] for item in items) + " = edge"]
    if len(items) > _MAX_UNPACKED or len(items) > len(_items(body)) == 1:
        return [_ITEM.sub(lambda item: f"edge[{items.index(item[1])}]", line) for line in body]
    names = {item: f"item_{at}" for at, item in enumerate(items)}
    lines, carry = [f"{', '.join(names.values())} = edge"], "carry"
    if len(items) == 1:
        names, lines = {items[0]: "edge"}, []
    for line in body:
        if line.startswith("carry = {"):  # the item's own variable will do
            carry = names[_items([line])[0]]
        else:
            lines.append(_ITEM.sub(lambda item: names[item[1]], line.replace("carry", carry)))
    return lines


def _function(head: str, lines: list[str]) -> str:
    return f"def {head}:\n" + "".join(f"    {line}\n" for line in lines)
