"""NCEE as the paper has it: add the edge's {0,1} signature to the field's m counts.

This is the plain form, for the host and for readers. A radio gets steps written for its network's
size by rsu_decoder/schemes/ncee_steps.py, and tests hold the two equal.

After h hops a count has h.bit_length() bits. The field holds them as bit planes, lowest first, of
one byte per group of eight symbols. Up to six symbols are left over, and share the last bytes in
equal lanes.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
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


def size(symbols: int, hops: int) -> int:
    groups, width, lane_bytes, _ = layout(symbols, hops)
    return groups * width + lane_bytes


def field_bytes(config: "Config", hops: int) -> int:
    return size(config.parameters[0], hops)


def edge(config: "Config", neighbour: int) -> "list[int]":
    """The signature."""
    symbols = config.parameters[0]
    first = neighbour * ((symbols + 7) >> 3)
    return [config.signatures[first + (at >> 3)] >> (at & 7) & 1 for at in range(symbols)]


def steps(config: "Config") -> "list[Step]":
    return [_step(config.parameters[0], hops) for hops in range(config.max_hops)]


def _step(symbols: int, hops: int) -> "Step":
    def step(packet: bytearray, signature: "list[int]") -> None:
        start = len(packet) - size(symbols, hops + 1)
        counts = _read(int.from_bytes(packet[start:], "little"), symbols, hops)
        field = _write([count + bit for count, bit in zip(counts, signature)], hops + 1)
        for at in range(start, len(packet)):
            packet[at] = field & 255
            field >>= 8

    return step


def _places(symbols: int, hops: int) -> "list[range]":
    """Where each count's bits are, lowest first, in the field read as a little-endian number."""
    groups, width, _, lane_bits = layout(symbols, hops)
    stride, lanes_at = 8 * groups, 8 * groups * width
    in_planes = [range(symbol, lanes_at, stride) for symbol in range(min(symbols, stride))]
    starts = [lanes_at + lane * lane_bits for lane in range(symbols - stride)]
    return in_planes + [range(start, start + width) for start in starts]


def _read(field: int, symbols: int, hops: int) -> "list[int]":
    counts = []
    for places in _places(symbols, hops):
        count, value = 0, 1
        for place in places:
            count += value * (field >> place & 1)
            value *= 2
        counts.append(count)
    return counts


def _write(counts: "list[int]", hops: int) -> int:
    field = 0
    for count, places in zip(counts, _places(len(counts), hops)):
        for place in places:
            field |= (count & 1) << place
            count >>= 1
    return field
