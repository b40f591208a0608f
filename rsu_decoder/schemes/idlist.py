"""The plain list: the field names each relay."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any, ClassVar

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count
from rsu_decoder.inputs.schema import SettingError, setting, whole
from rsu_decoder.recovery.result import Recovery
from rsu_decoder.schemes.scheme import Context, Errors, Packet, PathFinder, Scheme


@dataclass(frozen=True)
class IdList(Scheme):
    name = "list"
    kind = 2
    hides_path = False
    variant: ClassVar[str] = "ids"

    id_bits: int = setting(
        whole(1, 8), 8, help="bits for a relay's id, which limit --nodes (default: the fewest)"
    )

    @classmethod
    def sized(cls, nodes: int, hops: int, id_bits: int = 0, **_: Any) -> Scheme:
        fewest = (nodes - 1).bit_length()
        if 0 < id_bits < fewest:
            raise InputError(f"{nodes} nodes need --id-bits {fewest} or more")
        return cls(id_bits or fewest)

    def check_nodes(self, nodes: int, *, growing: bool = False) -> None:
        if nodes > 1 << self.id_bits and growing:
            raise InputError(
                f"this network's ids have {self.id_bits} bits, enough for {1 << self.id_bits} "
                f"nodes; for more, make a new one with 'ncee init --id-bits "
                f"{(nodes - 1).bit_length()}' and flash every radio"
            )
        if nodes > 1 << self.id_bits:
            raise SettingError(("id_bits",), f"is too small for {nodes} nodes")

    def embed_instructions(self, nodes: int, hops: int) -> int:
        return int(fmean(self.hop_instructions(nodes, hops)))

    def hop_instructions(self, nodes: int, hops: int) -> Sequence[float]:
        """The source embeds nothing, and an id that straddles two bytes costs more."""
        straddles = (hop * self.id_bits % 8 + self.id_bits > 8 for hop in range(hops - 1))
        return [0, *(2_560 + 1_100 * is_straddling for is_straddling in straddles)]

    def describe(self, context: Context) -> str:
        return f"ids of {count(self.id_bits, 'bit')}"

    def errors(self, context: Context) -> Errors:
        return Errors("none: the field names each relay")

    def finder(self, context: Context, algorithm: str, list_size: int) -> PathFinder:
        bits = self.id_bits

        def find(packet: Packet, last_relay: int | None) -> Recovery:
            ids = int.from_bytes(packet.field, "little")
            relays = (ids >> index * bits & (1 << bits) - 1 for index in range(packet.hops - 1))
            path = (packet.source, *relays, wire.RSU)
            if max(path) >= context.nodes or ids >> (packet.hops - 1) * bits:
                return Recovery("inconsistent", detail="the list has an id that is no node's")
            if len(set(path)) < len(path):
                return Recovery(
                    "inconsistent", detail=f"routing loop: {context.spell(path)}", loop=path
                )
            if last_relay not in (None, path[-2]):
                return Recovery("inconsistent")
            return Recovery("unique", path)

        return find
