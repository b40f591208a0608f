"""What a node knows about one neighbour."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class Link:
    # Defaults stay in the class until they change, which keeps an instance small.
    edge = None  # type: Any  # the scheme's prepared edge, while this is the parent
    round = -1
    cost = 0xFFFF
    hops = 0
    count = -1
    heard_ms = 0
    misses = 0  # sends that have failed in a row
    unmarked = 0  # above 0 for older firmware, which acknowledges no packet; see routing.py
    loss = 64  # share of its beacons missed, of 256; a stranger is presumed middling

    def __init__(self, node: int, address: bytes) -> None:
        self.node = node
        self.address = address
        self.penalty = 0  # share of recent sends that failed, of 256

    def delivered(self) -> None:
        self.penalty, self.misses = self.penalty * 7 >> 3, 0


def may_use(config: "Any", node: int) -> bool:
    """Whether the settings allow this neighbour as the parent."""
    return (
        (config.next_hop is None or config.next_hop == node)
        and (config.neighbours is None or bytes((node,)) in config.neighbours)
        and config.nodes > node != config.node
    )
