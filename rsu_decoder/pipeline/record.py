"""What the RSU knows about one packet."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath, Status

Seal = Literal["ok", "bad", "replay"]


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    """docs/api.md describes each field."""

    time: float | None
    source: int
    seq: int
    hops: int
    status: Status
    path: NodePath | None
    candidates: tuple[NodePath, ...] = ()
    detail: str | None = None
    seal: Seal | None = None
    duplicate: bool = False
    last_relay: int | None = None
    rssi_dbm: int | None = None
    payload: bytes = b""
    packet: bytes = b""
    rsu: str | None = None
    loop: NodePath | None = None
    values: dict[str, float] | None = field(default=None, compare=False)

    @property
    def fresh(self) -> bool:
        """Whether to count it: the first copy of a packet, with no bad seal."""
        return not self.duplicate and self.seal != "bad"

    def to_json(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {
            "time": self.time,
            "source": self.source,
            "seq": self.seq,
            "hops": self.hops,
            "status": self.status,
            "path": list(self.path) if self.path else None,
            "candidates": [list(path) for path in self.candidates] or None,
            "detail": self.detail,
            "seal": self.seal,
            "duplicate": self.duplicate,
            "last_relay": self.last_relay,
            "rssi_dbm": self.rssi_dbm,
            "payload_hex": self.payload.hex(),
            **({"rsu": self.rsu} if self.rsu else {}),
            **({"loop": list(self.loop)} if self.loop else {}),
            **({"values": self.values} if self.values else {}),
        }


def with_values(record: Record, network: Network) -> Record:
    """For a record from the database or a broker, since values are never stored."""
    is_bad = record.seal == "bad"
    values = None if is_bad else network.payloads.values(record.source, record.payload)
    return replace(record, values=values) if values or record.values else record


def is_misfit(record: Record, network: Network) -> bool:
    """Whether its payload fits none of its node's layouts. Its values must have been set."""
    return record.fresh and not record.values and network.payloads.has_layout(record.source)
