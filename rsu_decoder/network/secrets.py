"""Every key of a network.

All come from a master secret that never leaves the hosts, with two exceptions. The keys that let
`ncee push` and `ncee rekey` change a node come from a second secret, in a file of its own that an
RSU need not hold. And after a rekey the link and beacon keys are random, so that a stolen master
does not give them.
"""

import hmac
import os
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from rsu_decoder.common.errors import InputError
from rsu_decoder.network.json_file import read_json, write_json

UPDATE_SECRET_FILE = "update-secret.json"
KEY_BYTES = 16
_REKEYED_FORMAT = 2  # so that an ncee that knows only the first keys refuses the file


class Tuning(NamedTuple):
    """What radios must share to hear each other."""

    epoch: int
    """Which link and beacon keys: 0 for the first, and one more for each rekey."""
    channel: int


@dataclass(frozen=True)
class Rekeying:
    """Where changes of keys and channel have left the network."""

    serial: int
    """Rises with every step, which tells an old copy from a new one."""
    tuning: Tuning
    """That of the RSUs."""
    keys: dict[int, bytes] = field(default_factory=dict, repr=False)
    """The link key and then the beacon key, of each epoch after the first."""
    behind: dict[int, Tuning] = field(default_factory=dict)
    """The nodes that may still be on an earlier tuning."""
    trial_ends: float = 0.0
    """The Unix time by which an unfinished trial has ended, and all radios have returned."""

    def to_json(self) -> dict[str, Any]:
        return {
            "serial": self.serial,
            **self.tuning._asdict(),
            "keys": {epoch: keys.hex() for epoch, keys in self.keys.items()},
            "behind": {node: tuning._asdict() for node, tuning in self.behind.items()},
            "trial_ends": self.trial_ends,
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Rekeying":
        def tuning(table: dict[str, Any]) -> Tuning:
            epoch, channel = int(table["epoch"]), int(table["channel"])
            if not 11 <= channel <= 26 or (epoch and len(keys[epoch]) != 2 * KEY_BYTES):
                raise ValueError
            return Tuning(epoch, channel)

        keys = {int(epoch): bytes.fromhex(text) for epoch, text in data["keys"].items()}
        behind = {int(node): tuning(table) for node, table in data["behind"].items()}
        return cls(int(data["serial"]), tuning(data), keys, behind, float(data["trial_ends"]))


@dataclass(frozen=True)
class Secrets:
    master: bytes = field(repr=False)
    revocations: dict[int, int] = field(default_factory=dict)
    """How many times each node's key has been withdrawn."""
    revoked_at: dict[int, float] = field(default_factory=dict)
    """The Unix time of each node's last revocation, where it is known."""
    rekeying: Rekeying | None = None
    """None until the first change of keys or channel over the air."""
    update: bytes | None = field(default=None, repr=False)
    """The second secret, if this folder holds it."""
    update_check: str | None = None
    """Tells the second secret from any other, and says that there is one."""

    def derive(self, *purpose: object) -> bytes:
        return _derive(self.master, *purpose)

    def node_key(self, node: int) -> bytes:
        return self.derive("node", node, self.revocations.get(node, 0))

    def message_key(self, node: int) -> bytes:
        """Seals the messages to a node, and all its answers."""
        return self.derive("message", node, self.revocations.get(node, 0))

    def update_key(self, node: int) -> bytes:
        """Seals the commands that change a node. Empty without the second secret."""
        return _derive(self.update, node, self.revocations.get(node, 0)) if self.update else b""

    def remote_password(self, node: int) -> str:
        """Opens a radio to remote AT commands, so it needs the second secret if there is one."""
        return _derive(self.update or self.master, "remote password", node).hex()

    def report_mark(self, node: int) -> bytes:
        """Starts the payload of its reports. An application's does so once in 2³² packets."""
        return self.derive("report", node)[:4]

    @property
    def epoch(self) -> int:
        return self.rekeying.tuning.epoch if self.rekeying else 0

    @property
    def serial(self) -> int:
        return self.rekeying.serial if self.rekeying else 0

    @property
    def link_key(self) -> bytes:
        return self.shared_keys(self.epoch)[:KEY_BYTES]

    @property
    def beacon_key(self) -> bytes:
        return self.shared_keys(self.epoch)[KEY_BYTES:]

    def shared_keys(self, epoch: int) -> bytes:
        """The link key and then the beacon key."""
        if epoch and self.rekeying:
            return self.rekeying.keys[epoch]
        return self.derive("link") + self.derive("beacon")

    def with_update_secret(self, secret: bytes) -> "Secrets":
        return replace(self, update=secret, update_check=_check(secret))

    def with_revoked(self, node: int, time: float) -> "Secrets":
        """Nor is a revoked radio ever fetched from earlier keys."""
        count = self.revocations.get(node, 0) + 1
        return replace(
            self.without_behind(node),
            revocations=self.revocations | {node: count},
            revoked_at=self.revoked_at | {node: time},
        )

    def without_behind(self, *nodes: int) -> "Secrets":
        if not self.rekeying or self.rekeying.behind.keys().isdisjoint(nodes):
            return self
        behind = {node: old for node, old in self.rekeying.behind.items() if node not in nodes}
        return self.with_rekeying(behind=behind)

    def with_rekeying(self, **changes: Any) -> "Secrets":
        assert self.rekeying
        return replace(self, rekeying=replace(self.rekeying, serial=self.serial + 1, **changes))

    def save(self, path: Path) -> None:
        update_path = path.with_name(UPDATE_SECRET_FILE)
        if self.update and not update_path.exists():  # first, so that no check is left without it
            write_json(update_path, {"secret": self.update.hex()}, private=True)
        data: dict[str, Any] = {"master": self.master.hex(), "revocations": self.revocations}
        optional = {"revoked_at": self.revoked_at, "update_check": self.update_check}
        data |= {name: value for name, value in optional.items() if value}
        if self.rekeying:
            data |= {"format": _REKEYED_FORMAT, "rekeying": self.rekeying.to_json()}
        write_json(path, data, private=True)

    @classmethod
    def random(cls) -> "Secrets":
        return cls(os.urandom(32)).with_update_secret(os.urandom(32))

    @classmethod
    def load(cls, path: Path) -> "Secrets":
        """A second secret that is missing, unreadable or another network's is left out."""
        secrets = read_json(
            path,
            lambda data: cls(
                bytes.fromhex(data["master"]),
                {int(node): int(count) for node, count in data["revocations"].items()},
                {int(node): float(time) for node, time in data.get("revoked_at", {}).items()},
                Rekeying.from_json(data["rekeying"]) if "rekeying" in data else None,
                update_check=data.get("update_check"),
            ),
            newest=_REKEYED_FORMAT,
        )
        with suppress(InputError):
            update = read_update_secret(path.parent)
            if secrets.update_check in (None, _check(update)):
                return secrets.with_update_secret(update)
        return secrets


def read_update_secret(folder: Path) -> bytes:
    return read_json(folder / UPDATE_SECRET_FILE, lambda data: bytes.fromhex(data["secret"]))


def _derive(secret: bytes, *purpose: object) -> bytes:
    return hmac.digest(secret, "/".join(map(str, purpose)).encode(), "sha256")[:KEY_BYTES]


def _check(update_secret: bytes) -> str:
    return _derive(update_secret, "check")[:8].hex()
