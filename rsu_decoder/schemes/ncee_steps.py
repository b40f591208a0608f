"""Writes a radio's NCEE module for one size of network. node_firmware/schemes/ncee.py is its twin.

On a radio an operation costs the same for one bit as for thirty, and a loop costs more than the
work in it. So each hop count gets straight-line code with its offsets filled in, and all that
depends only on the edge is worked out in `edge`, once for each parent. Past what the heap can
spare, the groups are looped over.

The steps allocate nothing: no integer passes 30 bits, and no frame passes the 11 words that
MicroPython keeps on the C stack. A corrupt field gives another one, and never an exception.

A field has bit planes for whole groups of eight symbols, and lanes for the symbols left over
(docs/wire-format.md). `_Planes` and `_Lanes` write a step's lines for each part. In those lines,
braces hold an expression that `edge` works out ahead of time.
"""

import re
from collections.abc import Iterable
from functools import lru_cache

from node_firmware.schemes import ncee

_MAX_UNROLLED_LINES = 260  # in all; about 2.5 KB of heap
_MAX_UNPACKED = 4  # each takes two words of the frame
_ITEM = re.compile(r"\{(.*?)\}")  # marks what a step takes from its prepared edge

# A test for "no carry" pays only where it is often true. Small signatures are fair bits, which
# mostly carry. Larger ones are sparse, and from four groups on they often have a zero byte.
_MAX_DENSE_SYMBOLS = 20
_MIN_GROUPS_WITH_ZEROS = 4
_MAX_STORES = 3  # more take longer than one pack_into

_SPREAD_SOURCE = """\
def _spread(lanes, old_bits, new_bits):
    moved = shift = 0
    while lanes:
        moved |= (lanes & (1 << old_bits) - 1) << shift
        lanes >>= old_bits
        shift += new_bits
    return moved
"""


@lru_cache(16)
def module_source(symbols: int, max_hops: int) -> str:
    lanes = [_Lanes(symbols, hops) for hops in range(max_hops)]
    planes = [_Planes(symbols, hops) for hops in range(max_hops)]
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
        parts.insert(0, _SPREAD_SOURCE)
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


class _Planes:
    """Adds a signature to the bit planes of a packet that has made `hops` hops.

    A byte of the signature ripples up its group's planes: XOR gives the plane, and AND the carry.
    """

    def __init__(self, symbols: int, hops: int) -> None:
        self.field_bytes = ncee.size(symbols, hops + 1)
        self._is_sparse = symbols > _MAX_DENSE_SYMBOLS
        self._groups, self._width, _, _ = ncee.layout(symbols, hops + 1)
        _, old_width, self._old_lane_bytes, _ = ncee.layout(symbols, hops)
        self._is_widening = old_width < self._width

    def unrolled(self) -> list[str]:
        if self._width == 1 and self._groups <= _MAX_STORES:
            return [
                f"packet[{self._at(0) + group}] = {{signature[{group}]}}"
                for group in range(self._groups)
            ]
        if self._width == 1:
            return self._copied()
        lines = self._cleared() if any(map(self._is_tested, range(self._width))) else []
        for group in range(self._groups):
            lines.append(f"carry = {{signature[{group}]}}")
            lines += self._ripple(0, group)
        return lines

    def looped(self) -> list[str]:
        """Over the groups in which the signature has a bit."""
        if self._width == 1:
            return self._copied()
        marked = f"tuple([group for group in range({self._groups}) if signature[group]])"
        body = ["carry = signature[at]", f"at -= {self.field_bytes}"]
        body += self._ripple(0, None)
        head = [*self._cleared(), "signature = {signature}", f"for at in {{{marked}}}:"]
        return head + _indented(body)

    def _at(self, plane: int) -> int:
        """Counted from the packet's end."""
        return plane * self._groups - self.field_bytes

    def _copied(self) -> list[str]:
        return [f"pack_into('{self._groups}s', packet, {self._at(0)}, {{signature}})"]

    def _cleared(self) -> list[str]:
        """A ripple that stops early does not overwrite what the lanes left in a new plane."""
        stale = min(self._old_lane_bytes, self._groups) if self._is_widening else 0
        return [f"packet[{self._at(self._width - 1) + group}] = 0" for group in range(stale)]

    def _is_tested(self, plane: int) -> bool:
        if plane == 0:
            return self._groups >= _MIN_GROUPS_WITH_ZEROS
        if self._width == 2:
            return self._is_sparse and not self._is_widening  # a bare store costs as little
        must_clear = self._is_widening and self._old_lane_bytes
        return self._is_sparse or self._width > 3 or not must_clear

    def _ripple(self, plane: int, group: int | None) -> list[str]:
        """From `plane` up, where the carry is `carry & bits`. A loop's group is known by `at`."""
        is_top = plane == self._width - 1
        if group is None:
            byte, is_tested = "packet[at]", plane > 0 and self._is_tested(plane)
            lines = [f"at += {self._groups}"] if plane else []
        else:
            byte, is_tested = f"packet[{self._at(plane) + group}]", self._is_tested(plane)
            lines = []
        if is_top:
            carry = "carry" if is_tested else "carry & bits"
            lines.append(f"{byte} = {carry if self._is_widening else f'{byte} ^ {carry}'}")
        else:
            lines += [f"bits = {byte}", f"{byte} = bits ^ carry", *self._ripple(plane + 1, group)]
        if is_tested:
            lines = ["if carry:", *_indented(lines)]
        return ["carry &= bits", *lines] if plane and (is_tested or not is_top) else lines


def _indented(lines: list[str]) -> list[str]:
    return [f"    {line}" for line in lines]


class _Lanes:
    """Adds a signature to the lanes of a packet that has made `hops` hops.

    Lanes are added as numbers, since an honest count never overflows its lane. The masks on a last
    byte are for corrupt fields.
    """

    def __init__(self, symbols: int, hops: int) -> None:
        self._groups, width, self._bytes, self._bits = ncee.layout(symbols, hops + 1)
        _, old_width, self._old_bytes, self._old_bits = ncee.layout(symbols, hops)
        self._count = max(0, symbols - 8 * self._groups)
        self._old_at = -self._bytes - self._groups * (width - old_width)
        self._is_first = not hops
        self._is_often_zero = self._bits >= 4 or symbols > _MAX_DENSE_SYMBOLS  # a byte to add
        self._is_respaced = bool(hops) and self._bits != self._old_bits

    def code(self) -> list[str]:
        if not self._count:
            return []
        if self._is_first:
            return [f"packet[-1] = {self._addend(0)}"]
        if 8 % self._bits == 0 and (self._is_doubled or not self._is_respaced):
            # From the top, since a byte may move onto the next.
            return [line for byte in reversed(range(self._bytes)) for line in self._by_byte(byte)]
        return self._as_one_number() if self._is_respaced else self._with_carries()

    def tables(self) -> list[str]:
        """What `code` looks lanes up in, to space them anew."""
        if self._is_doubled:
            values = bytes(_spread(nibble, self._old_bits, self._bits) for nibble in range(16))
            return [f"{self._table} = {values!r}\n"]
        if self._is_respaced and self._old_bits == 1:
            entry = f"_spread(_bits, 1, {self._bits})"
            return [f"{self._table} = tuple([{entry} for _bits in range({1 << self._count})])\n"]
        return []

    @property
    def _is_doubled(self) -> bool:
        """Then each new byte comes from half of an old one."""
        return self._is_respaced and self._bits == 2 * self._old_bits and 8 % self._bits == 0

    @property
    def _table(self) -> str:
        return f"_FROM_{self._old_bits}_TO_{self._bits}"

    def _addend(self, byte: int | None = None) -> str:
        """The signature's lanes, or one byte of them."""
        lanes = f"signature[{self._groups}]"
        if byte is not None and self._bits * self._count > 8:
            per_byte = 8 // self._bits
            lanes += f" >> {byte * per_byte} & {(1 << per_byte) - 1}"
        return f"{{{lanes}}}" if self._bits == 1 else f"{{_spread({lanes}, 1, {self._bits})}}"

    def _by_byte(self, byte: int) -> list[str]:
        new, old = f"packet[{byte - self._bytes}]", f"packet[{self._old_at + byte}]"
        if self._is_doubled:
            half = ">> 4" if byte % 2 else "& 15"
            old = f"{self._table}[packet[{self._old_at + byte // 2}] {half}]"
            return [f"{new} = {old} + {self._addend(byte)}"]  # the lanes have room to spare
        if old == new and self._is_often_zero:
            lines = [f"carry = {self._addend(byte)}", "if carry:"]
            return [*lines, f"    {new} = {old} + carry & 255"]
        return [f"{new} = {old} + {self._addend(byte)} & 255"]

    def _with_carries(self) -> list[str]:
        """For lanes that straddle bytes. Two bytes may move; more never do."""
        lines = [f"bits = packet[{self._old_at}] + {self._addend()}"]
        for at in range(-self._bytes, -2):
            lines += [f"packet[{at}] = bits & 255", f"bits = packet[{at + 1}] + (bits >> 8)"]
        top = f"packet[-1] = packet[{self._old_at + self._bytes - 1}] + (bits >> 8) & 255"
        return [*lines, top, "packet[-2] = bits & 255"]

    def _as_one_number(self) -> list[str]:
        used = (1 << self._count * self._old_bits) - 1
        old = " | ".join(
            _shifted(_masked(f"packet[{self._old_at + byte}]", used >> 8 * byte), "<<", 8 * byte)
            for byte in range(self._old_bytes)
        )
        if self.tables():
            lines = [f"bits = {self._table}[{old}] + {self._addend()}"]
        else:
            lines = [f"bits = {old}", *self._respaced(), f"bits += {self._addend()}"]
        for at in range(-self._bytes, -1):
            lines.append(f"packet[{at}] = {_shifted('bits', '>>', 8 * (at + self._bytes))} & 255")
        return [*lines, f"packet[-1] = bits >> {8 * self._bytes - 8}"]  # wider lanes have room

    def _respaced(self) -> list[str]:
        """Lane i moves up by i times the growth: a stage for each bit of i, the highest first."""
        growth, lines = self._bits - self._old_bits, []
        starts = [lane * self._old_bits for lane in range(self._count)]
        for stage in (4, 2, 1):
            if moving := [lane for lane in range(self._count) if lane & stage]:
                mask = sum((1 << self._old_bits) - 1 << starts[lane] for lane in moving)
                lines.append(f"bits += (bits & {mask}) * {(1 << stage * growth) - 1}")
                for lane in moving:
                    starts[lane] += stage * growth
        return lines


def _spread(lanes: int, old_bits: int, new_bits: int) -> int:
    return sum((lanes >> at * old_bits & (1 << old_bits) - 1) << at * new_bits for at in range(4))


def _masked(byte: str, mask: int) -> str:
    return byte if mask >= 255 else f"({byte} & {mask})"


def _shifted(value: str, operator: str, bits: int) -> str:
    return f"{value} {operator} {bits}" if bits else value
