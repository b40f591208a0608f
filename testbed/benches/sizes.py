"""The size of a network that a bench makes for itself."""

from typing import NamedTuple

from rsu_decoder.schemes.ncee import Ncee


class Size(NamedTuple):
    nodes: int
    hops: int
    symbols: int = 0
    """0 leaves the choice to `ncee`."""

    def ncee(self) -> Ncee:
        """With its symbols, or else those that `ncee init` tries first."""
        return Ncee(self.symbols).first_try(self.nodes, self.hops)


PAPER_SIZE = Size(15, 4)
