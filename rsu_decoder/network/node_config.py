"""All that one node is told: the shape of node_firmware.interfaces.Config, filled in."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from typing import Any

from node_firmware import schemes, wire
from rsu_decoder.network.description import Description, app_digest
from rsu_decoder.network.secrets import Tuning
from rsu_decoder.network.settings import Settings

# Nodes hold a digest of these, so a change to the list makes every one seem to need a cable.
_CABLE_ONLY = (
    "network", "nodes", "max_hops", "seal", "signatures", "next_hop", "neighbours", "leaf",
)  # fmt: skip


def app_mark(app: bytes | None) -> int:
    """What a node's reports say of the application that it runs; 0 for the default one."""
    return 0 if app is None else int.from_bytes(app_digest(app)[:2], "big") or 1


@dataclass
class NodeConfig:
    nodes: int
    max_hops: int
    frame_bytes: int
    tx_options: int
    kind: int
    seal: int
    beacon_seal: int
    parameters: tuple[int, ...]
    beacon_ms: int
    reading_ms: int
    deaf_reset_s: int
    hmac: bool = False
    downlink: bool = False
    leaf: bool = False
    app_mark: int = 0
    report_ms: int = 0
    report_mark: bytes = field(default=b"", repr=False)
    network: int = 0
    node: int = 0
    key: bytes = field(default=b"", repr=False)
    beacon_key: bytes = field(default=b"", repr=False)
    signatures: bytes = field(default=b"", repr=False)
    next_hop: int | None = None
    next_hop_address: bytes | None = None
    neighbours: bytes | None = None
    bench: bool = False
    app: str = "ncee_app"
    downlink_keys: bytes = field(default=b"", repr=False)
    description: bytes = b""

    @classmethod
    def shared(cls, settings: Settings) -> "NodeConfig":
        """The part that is the same for every node, and holds no secret."""
        seal = wire.SEALS.index(settings.seal)
        return cls(
            nodes=settings.nodes,
            max_hops=settings.max_hops,
            frame_bytes=settings.radio.frame_bytes,
            tx_options=settings.radio.tx_options,
            kind=settings.scheme.kind,
            seal=0 if settings.scheme.is_own_seal else seal,
            beacon_seal=seal,
            parameters=settings.scheme.parameters,
            beacon_ms=round(settings.routing.beacon_s * 1000),
            reading_ms=max(50, round(settings.node.reading_s * 1000))
            if settings.node.reading_s
            else 0,
            deaf_reset_s=settings.node.deaf_reset_s,
            hmac=settings.seal_hash == "hmac",
            downlink=settings.node.downlink,
        )

    @property
    def scheme(self) -> Any:
        return schemes.load(self.kind)

    def field_bytes(self, hops: int) -> int:
        return int(self.scheme.field_bytes(self, hops))

    @property
    def field_sizes(self) -> list[int]:
        """The field's bytes after each hop."""
        return [self.field_bytes(hops) for hops in range(1, self.max_hops + 1)]

    @property
    def max_payload(self) -> int:
        return self.frame_bytes - wire.payload_at(self.seal) - self.field_bytes(self.max_hops)

    def described(self, tuning: Tuning) -> "NodeConfig":
        """With the description of a node that a cable has given the default application."""
        cable_only = repr([getattr(self, name) for name in _CABLE_ONLY]).encode()
        description = Description(
            self.reading_ms,
            self.report_ms,
            self.beacon_ms,
            self.deaf_reset_s,
            app_mark=0,
            channel=tuning.channel,
            app_file=0,
            epoch=tuning.epoch,
            app_digest=app_digest(None),
            cable_digest=hashlib.sha256(cable_only).digest()[:2],
            can_report=self.report_ms > 0,
        )
        return replace(self, description=description.pack())

    def with_app(self, app: bytes | None) -> "NodeConfig":
        config = replace(self, app_mark=app_mark(app))
        if self.description:
            was = Description.unpack(self.description)
            now = was._replace(app_mark=config.app_mark, app_digest=app_digest(app))
            config.description = now.pack()
        return config

    def source(self) -> str:
        """The text of the radio's `ncee_config` module."""
        unused = () if self.downlink else ("downlink_keys", "description")
        names = (item.name for item in fields(self) if item.name not in unused)
        return "".join(f"{name} = {getattr(self, name)!r}\n" for name in names)
