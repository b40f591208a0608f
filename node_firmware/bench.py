"""What a delay bench needs beside the relay: any scheme on demand, and a meter for embedding."""

from node_firmware import schemes
from node_firmware.seal import Key
from node_firmware.wire import KIND_PLAIN

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_firmware.interfaces import Config, Step


class Plain:
    """The scheme of forwarding with no provenance."""

    def field_bytes(self, config: "Config", hops: int) -> int:
        return 0

    def edge(self, config: "Config", neighbour: int) -> int:
        return 0

    def steps(self, config: "Config") -> "list[Step]":
        return [None] * config.max_hops


class Variant:
    """A node's configuration with another scheme, seal level and parameters."""

    def __init__(self, base: "Config", setting: "tuple[int, ...]") -> None:
        self._base = base
        self.kind, self.seal, third, second, first = setting
        self.parameters = first, second, third
        self.scheme = Plain() if self.kind == KIND_PLAIN else schemes.load(self.kind)  # type: Any

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._base, name)


class Embedding:
    """One hop's embedding, as the relay calls it, for a batch of packets."""

    def __init__(self, config: "Any", hops: int, neighbour: int) -> None:
        scheme = config.scheme
        self._embed = scheme.steps(config)[hops]
        self._edge = scheme.edge(config, neighbour)
        self._fold = Key(config.key, config.hmac).fold if config.seal == 2 else None
        self._neighbour = neighbour
        self._field_bytes = scheme.field_bytes(config, hops + 1)
        self._padding = bytes(self._field_bytes - scheme.field_bytes(config, hops))

    def pad(self, packet: bytes) -> bytearray:
        return bytearray(packet + self._padding)

    def cost(
        self,
        packets: "list[bytearray]",
        read: "Callable[[], int]",
        diff: "Callable[[int, int], int]",
    ) -> int:
        """How far the meter `read` moves over all `packets`, less an empty loop."""
        embed, edge, fold, neighbour = self._embed, self._edge, self._fold, self._neighbour
        if not embed:
            return 0
        end = len(packets[0]) - self._field_bytes
        start = read()
        for packet in packets:  # noqa: B007
            pass
        middle = read()
        if fold:
            for packet in packets:
                embed(packet, edge)
                fold(packet, end, neighbour)
        else:
            for packet in packets:
                embed(packet, edge)
        return diff(read(), middle) - diff(middle, start)
