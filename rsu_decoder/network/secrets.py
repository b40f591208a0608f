"""Every key of a network, derived from one master secret that never leaves the host."""

import hmac
from dataclasses import dataclass, field
from pathlib import Path

from rsu_decoder.network.json_file import read_json, write_json


@dataclass(frozen=True)
class Secrets:
    master: bytes = field(repr=False)
    revocations: dict[int, int] = field(default_factory=dict)
    """How many times each node's key has been withdrawn."""

    def derive(self, *purpose: object) -> bytes:
        return hmac.digest(self.master, "/".join(map(str, purpose)).encode(), "sha256")[:16]

    def node_key(self, node: int) -> bytes:
        return self.derive("node", node, self.revocations.get(node, 0))

    def report_mark(self, node: int) -> bytes:
        """Starts the payload of its reports. An application's does so once in 2³² packets."""
        return self.derive("report", node)[:4]

    @property
    def link_key(self) -> bytes:
        return self.derive("link")

    @property
    def beacon_key(self) -> bytes:
        return self.derive("beacon")

    def save(self, path: Path) -> None:
        data = {"master": self.master.hex(), "revocations": self.revocations}
        write_json(path, data, private=True)

    @classmethod
    def load(cls, path: Path) -> "Secrets":
        return read_json(
            path,
            lambda data: cls(
                bytes.fromhex(data["master"]),
                {int(node): int(count) for node, count in data["revocations"].items()},
            ),
        )
