"""NCEE: add the edge's {0,1} signature to m symbols of hops.bit_length() bits each.

The field is `width` bit planes, lowest first, of one byte per group of eight symbols. Up to six
symbols are left over; they share the last bytes in equal lanes. So the field has no spare byte,
adding is a ripple of XOR and AND plus one addition, and no integer passes 30 bits.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_firmware.interfaces import Config, Step


def layout(symbols: int, hops: int) -> "tuple[int, int, int, int]":
    """Bytes in a plane, planes, bytes of lanes and bits in a lane, after `hops` hops."""
    groups = (symbols + 1) >> 3  # seven lanes would take as many bytes as a group
    spare = max(0, symbols - 8 * groups)
    width = 0
    while hops >> width:
        width += 1
    lane_bytes = (spare * width + 7) >> 3
    return groups, width, lane_bytes, 8 * lane_bytes // spare if spare else 0


def field_bytes(config: "Config", hops: int) -> int:
    groups, width, lane_bytes, _ = layout(config.parameters[0], hops)
    return groups * width + lane_bytes


def edge(config: "Config", neighbour: int) -> "tuple[Any, ...]":
    """The groups' bytes, the spare symbols in the lanes of each width, and the groups' format."""
    size = (config.parameters[0] + 7) >> 3
    signature = config.signatures[neighbour * size : (neighbour + 1) * size]
    groups = (config.parameters[0] + 1) >> 3
    spare = signature[groups] if size > groups else 0
    if form(config) == "short":
        return signature[0], relane(spare, 1, 4)
    if form(config) == "pair":
        return tuple(signature)
    lanes = [relane(spare, 1, layout(config.parameters[0], 1 << w)[3]) for w in range(5)]
    return tuple([signature[:groups]] + lanes + ["%ds" % groups])


def steps(config: "Config") -> "list[Step]":
    if form(config) == "short":
        from node_firmware.schemes import ncee_short

        return ncee_short.STEPS[: config.max_hops]
    if form(config) == "pair":
        from node_firmware.schemes import ncee_pair

        return ncee_pair.STEPS[: config.max_hops]
    from node_firmware.schemes import ncee_long

    return ncee_long.prepare(config.parameters[0], config.max_hops)


def form(config: "Config") -> str:
    """Which module has the steps. All give the same bytes, and a node carries only one."""
    if 9 <= config.parameters[0] <= 10 and config.max_hops <= 4:
        return "short"
    return "pair" if 15 <= config.parameters[0] <= 16 and config.max_hops <= 7 else "long"


def relane(lanes: int, old_bits: int, new_bits: int) -> int:
    moved = shift = 0
    while lanes:
        moved |= (lanes & ((1 << old_bits) - 1)) << shift
        lanes >>= old_bits
        shift += new_bits
    return moved
