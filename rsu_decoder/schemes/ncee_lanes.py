"""The lines of one generated NCEE step that add a signature to the symbols left over in lanes.

Lanes are added as numbers, since an honest count never overflows its lane. The masks on a last
byte are for corrupt fields. Braces hold what `edge` works out; see ncee_steps.py.
"""

from node_firmware.schemes import ncee
from rsu_decoder.schemes.ncee_planes import MAX_DENSE_SYMBOLS

SPREAD = """\
def _spread(lanes, old_bits, new_bits):
    moved = shift = 0
    while lanes:
        moved |= (lanes & (1 << old_bits) - 1) << shift
        lanes >>= old_bits
        shift += new_bits
    return moved
"""


class Lanes:
    """For a packet that has made `hops` hops."""

    def __init__(self, symbols: int, hops: int) -> None:
        self._groups, width, self._bytes, self._bits = ncee.layout(symbols, hops + 1)
        _, old_width, self._old_bytes, self._old_bits = ncee.layout(symbols, hops)
        self._count = max(0, symbols - 8 * self._groups)
        self._old_at = -self._bytes - self._groups * (width - old_width)
        self._is_first = not hops
        self._is_often_zero = self._bits >= 4 or symbols > MAX_DENSE_SYMBOLS  # a byte to add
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
