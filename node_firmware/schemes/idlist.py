"""The plain list: each relay appends its id, low bit first. The header already names the source."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_firmware.interfaces import Config, Step


def field_bytes(config: "Config", hops: int) -> int:
    return (max(0, hops - 1) * config.parameters[0] + 7) >> 3


def edge(config: "Config", neighbour: int) -> int:
    return config.node


def steps(config: "Config") -> "list[Step]":
    return [_step(config, hops) if hops else None for hops in range(config.max_hops)]


def _step(config: "Config", hops: int) -> "Step":
    shift = (hops - 1) * config.parameters[0] & 7

    def within_a_byte(packet: bytearray, node: int) -> None:
        packet[-1] |= node << shift

    def across_bytes(packet: bytearray, node: int) -> None:
        packet[-2] |= node << shift & 255
        packet[-1] = node << shift >> 8

    return within_a_byte if shift + config.parameters[0] <= 8 else across_bytes
