"""Work is counted and never timed, so a packet gets the same answer on every machine.

A step is one or two microseconds on a desktop core. The prices below are fitted to measured times.
"""

from dataclasses import dataclass

DEFAULT_STEPS = 100_000
"""For one packet: at most about 0.2 s, in which the serial link delivers some 20 full frames."""

_PER_LEVEL = 20  # a dozen NumPy calls, however small their arrays
_MASKS_PER_STEP = 400
_PRODUCTS_PER_STEP = 10_000
_MASKS_PER_PREFIX = 60  # copying a residue and packing its bits, as so many mask tests


@dataclass
class Budget:
    """Whoever spends asks first, so `spent` never passes `limit`."""

    limit: int
    spent: int = 0

    @property
    def left(self) -> int:
        return self.limit - self.spent

    def spend(self, steps: int) -> bool:
        if steps > self.left:
            return False
        self.spent += steps
        return True


def extending(prefixes: int, nodes: int, words: int) -> int:
    """The price of testing every edge out of each prefix, with masks of `words` words."""
    return _PER_LEVEL + prefixes * (nodes + _MASKS_PER_PREFIX) * words // _MASKS_PER_STEP


def ranking(prefixes: int, nodes: int, words: int) -> int:
    """The price of scoring those edges."""
    per_tail = 2 + nodes * words // 128
    products = prefixes * (nodes + _MASKS_PER_PREFIX) * words * 64
    return _PER_LEVEL + min(prefixes, nodes) * per_tail + products // _PRODUCTS_PER_STEP
