"""Stands where the firmware's endless loop does, so that a simulator can move time in jumps."""

from node_firmware import schemes
from node_firmware.link import Link
from node_firmware.node import Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from node_firmware.interfaces import Clock, Config, Radio


class ToldRoute:
    """A router that goes where it is told."""

    parent = None  # type: Link | None

    def heard(self, packet: bytes, address: bytes) -> bool:
        return True

    def failed(self, link: Link) -> None:
        pass

    def doubt(self) -> None:
        pass

    def tick(self) -> int:
        return 86400000


class Driver:
    def __init__(
        self,
        config: "Config",
        radio: "Radio",
        clock: "Clock",
        urandom: "Callable[[int], bytes]",
        told: bool,
    ) -> None:
        router = ToldRoute() if told else None
        self.node = Node(config, schemes.load(config.kind), radio, clock, urandom, router)
        if config.bench:
            from node_firmware.probe import Prober

            self.node.on_other = Prober(config, self.node.transmit, clock, urandom).obey

    def route(self, neighbour: int, address: bytes) -> None:
        self.node.router.parent = Link(neighbour, address)

    def send(self, payload: bytes) -> int:
        self.node.send(payload)
        return self.node.tick()

    def wake(self) -> int:
        self.node.poll()
        return self.node.tick()

    def counters(self) -> "dict[str, int]":
        return self.node.counters()
