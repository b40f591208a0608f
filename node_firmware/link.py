"""What a node knows about one neighbour."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any  # noqa: F401


class Link:
    # Defaults stay in the class until they change, which keeps an instance small.
    edge = None  # type: Any  # the scheme's prepared edge, while this is the parent
    round = -1
    cost = 0xFFFF
    hops = 0
    count = -1
    heard_ms = 0
    misses = 0  # sends that have failed in a row
    loss = 64  # share of its beacons missed, of 256; a stranger is presumed middling

    def __init__(self, node: int, address: bytes) -> None:
        self.node = node
        self.address = address
        self.penalty = 0  # share of recent sends that failed, of 256
