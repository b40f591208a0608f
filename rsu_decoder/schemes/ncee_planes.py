"""The lines of one generated NCEE step that add a signature to the field's bit planes.

A byte of the signature ripples up its group's planes: XOR gives the plane, and AND the carry.
Braces hold what `edge` works out from the signature; see ncee_steps.py.
"""

from node_firmware.schemes import ncee

# A test for "no carry" pays only where it is often true. Small signatures are fair bits, which
# mostly carry. Larger ones are sparse, and from four groups on they often have a zero byte.
MAX_DENSE_SYMBOLS = 20
_MIN_GROUPS_WITH_ZEROS = 4
_MAX_STORES = 3  # more take longer than one pack_into


class Planes:
    """For a packet that has made `hops` hops."""

    def __init__(self, symbols: int, hops: int) -> None:
        self.field_bytes = ncee.size(symbols, hops + 1)
        self._is_sparse = symbols > MAX_DENSE_SYMBOLS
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
