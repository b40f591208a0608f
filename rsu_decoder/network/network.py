"""A network folder, opened."""

import os
import time
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from node_firmware import wire
from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.codebook.storage import load_codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import fold_name
from rsu_decoder.inputs.text import read_text
from rsu_decoder.network.json_file import read_json, write_json
from rsu_decoder.network.node_config import NodeConfig, app_mark
from rsu_decoder.network.payloads import Payloads
from rsu_decoder.network.secrets import UPDATE_SECRET_FILE, Secrets, Tuning, read_update_secret
from rsu_decoder.network.seeds import network_tag
from rsu_decoder.network.settings import DEFAULT_APP, MAX_NODES, Settings
from rsu_decoder.network.settings_file import edit_settings, read_settings
from rsu_decoder.network.write_lock import write_lock
from rsu_decoder.schemes.scheme import Context, PathFinder

SETTINGS_FILE = "network.toml"
SECRETS_FILE = "secrets.json"
CODEBOOK_FILE = "codebook.npz"
RADIOS_FILE = "radios.json"
FILES = (SETTINGS_FILE, SECRETS_FILE, CODEBOOK_FILE, RADIOS_FILE)
MAX_APP_BYTES = 2**16  # twice a radio's whole heap
_SHORTEST_REPORT = 10  # its mark, the uptime, and the parent with its failures


class Flashed(NamedTuple):
    """How a node's last cable left it."""

    revocations: int
    """How many its id had by then."""
    free_flash: int | None


@dataclass(frozen=True, eq=False)
class Network:
    """Never changes: the methods that write to the folder return the network as it then is.

    They start from what is on disk, since another command may have changed it meanwhile.
    """

    folder: Path
    settings: Settings
    secrets: Secrets
    codebook: Codebook | None
    addresses: dict[int, bytes]
    """The 64-bit address of each radio that has been flashed. Of several RSUs, the latest."""
    earlier_rsus: tuple[bytes, ...] = ()
    rsu_bauds: dict[bytes, int] = field(default_factory=dict)
    """By address, the rate of each RSU's serial line where it is not the one in the settings."""
    flashed: dict[int, Flashed] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_room(self.settings)

    @classmethod
    def open(cls, folder: str | os.PathLike[str]) -> "Network":
        folder = Path(folder)
        if folder.name == SETTINGS_FILE:
            folder = folder.parent
        if not (folder / SETTINGS_FILE).exists():
            raise InputError(f"{folder} has no {SETTINGS_FILE}; make a network with 'ncee init'")
        settings = read_settings(folder / SETTINGS_FILE)
        secrets = Secrets.load(folder / SECRETS_FILE)
        codebook = (
            _open_codebook(folder, settings, secrets) if settings.scheme.has_codebook else None
        )
        return cls(folder, settings, secrets, codebook, **_read_radios(folder))

    @property
    def rsu_addresses(self) -> tuple[bytes, ...]:
        latest = self.addresses.get(wire.RSU)
        return self.earlier_rsus + ((latest,) if latest else ())

    @property
    def tuning(self) -> Tuning:
        """That of the RSUs. A new channel in the settings is only a wish until `ncee push`."""
        rekeying = self.secrets.rekeying
        return rekeying.tuning if rekeying else Tuning(0, self.settings.radio.channel)

    def is_revoked(self, node: int) -> bool:
        """Whether no radio has been flashed from this folder since the id's last revocation."""
        flashed = self.flashed.get(node)
        return self.secrets.revocations.get(node, 0) > (flashed.revocations if flashed else 0)

    @cached_property
    def tag(self) -> int:
        """Tells our packets from those of another network, or of other field parameters."""
        scheme = self.settings.scheme
        is_one_hash = self.settings.has_one_hash_seals
        return network_tag(self.secrets, is_one_hash, scheme.name, *astuple(scheme))

    @cached_property
    def context(self) -> Context:
        nodes, max_hops = self.settings.nodes, self.settings.max_hops
        keys = [self.secrets.node_key(node) for node in range(nodes)]
        return Context(nodes, max_hops, self.codebook, keys, self.spell)

    @cached_property
    def payloads(self) -> Payloads:
        settings = self.settings
        return Payloads(settings.payloads, settings.nodes, lambda n: self.app_path(n) is not None)

    def path_finder(self, algorithm: str = "exact", list_size: int = 3) -> PathFinder:
        scheme = self.settings.scheme
        if algorithm != "exact" and not scheme.has_codebook:
            raise InputError(
                f"{algorithm} is for the ncee scheme; this {scheme.name} network uses exact"
            )
        return scheme.finder(self.context, algorithm, list_size)

    @cached_property
    def shared_config(self) -> NodeConfig:
        return replace(NodeConfig.shared(self.settings), network=self.tag)

    def node_config(self, node: int, *, bench: bool = False) -> NodeConfig:
        self.check_node(node)
        routing = self.settings.routing
        next_hop = routing.next_hop.get(node)
        linked = {a + b - node for a, b in routing.links if node in (a, b)}
        can_report = not bench and self.shared_config.max_payload >= _SHORTEST_REPORT
        config = replace(
            self.shared_config,
            node=node,
            nodes=MAX_NODES if self.settings.scheme.signs_any_edge else self.settings.nodes,
            key=self.secrets.node_key(node),
            beacon_key=self.secrets.beacon_key,
            signatures=self._signatures_from(node),
            next_hop=next_hop,
            next_hop_address=None if next_hop is None else self.addresses.get(next_hop),
            neighbours=bytes(sorted(linked)) if routing.links and next_hop is None else None,
            report_ms=round(1000 * self.settings.node.report_s) if can_report else 0,
            report_mark=self.secrets.report_mark(node),
            leaf=node in self.settings.node.leaves and not bench,
            downlink=self.settings.node.downlink and not bench,
            bench=bench,
        )
        if not config.downlink:
            return config
        config.downlink_keys = self.secrets.message_key(node) + self.secrets.update_key(node)
        return config.described(Tuning(self.secrets.epoch, self.settings.radio.channel))

    def app_path(self, node: int) -> Path | None:
        """None for the built-in default application."""
        apps = self.settings.apps
        name = apps.get(node) or apps.get(DEFAULT_APP)
        return self.folder / name.replace("\\", "/") if name else None

    def app(self, node: int) -> bytes | None:
        """The source of the application that the folder wants on this node, in UTF-8."""
        path = self.app_path(node)
        if path and not path.is_file():
            raise InputError(
                f"{path}, the application of node {node}, is not there; "
                f"put it back, or correct [apps] in {self.folder / SETTINGS_FILE}"
            )
        return read_text(path, limit=MAX_APP_BYTES).encode() if path else None

    def app_mark(self, node: int) -> int:
        return app_mark(self.app(node))

    def check_node(self, node: int) -> None:
        if not 1 <= node < self.settings.nodes:
            last = self.settings.nodes - 1
            raise InputError(f"there is no node {node}: ids run from 1 to {last}, and 0 is the RSU")

    def check_not_its_own(self, path: Path, flag: str) -> None:
        """Refuse an output file that would replace part of the network."""
        path = path.resolve()
        is_kept = path.name in (*FILES, UPDATE_SECRET_FILE) or ".db" in path.suffix
        if is_kept and path.parent == self.folder.resolve():
            raise InputError(f"{path} is part of the network; give {flag} a file of its own")

    def check_writable(self) -> None:
        """Before long work whose outcome must be recorded."""
        with write_lock(self.folder):
            pass

    def name(self, node: int) -> str:
        return self.settings.names.get(node) or ("RSU" if node == wire.RSU else str(node))

    def spell(self, path: Iterable[int]) -> str:
        return " → ".join(map(self.name, path))

    def find_node(self, word: str) -> int:
        """The node with this id or name."""
        for fold in (str.lower, fold_name):  # two names may differ only in what fold_name drops
            for node in range(self.settings.nodes):
                if fold(word.strip()) in (str(node), fold(self.name(node))):
                    return node
        last = self.settings.nodes - 1
        raise InputError(f"there is no node {word!r}: give a name or an id from 0 to {last}")

    def with_address(self, node: int, address: bytes, free_flash: int | None = None) -> "Network":
        """Record a radio, which loses any other id that it had. An RSU joins those before it."""
        with write_lock(self.folder):
            stored = replace(self, **_read_radios(self.folder))
            rsus = stored.rsu_addresses if node == wire.RSU else stored.earlier_rsus
            rsus = tuple(rsu for rsu in rsus if rsu != address)
            addresses = {n: a for n, a in stored.addresses.items() if a != address}
            addresses[node] = address
            if rsus and wire.RSU not in addresses:
                addresses[wire.RSU], rsus = rsus[-1], rsus[:-1]
            if node != wire.RSU:
                stored.rsu_bauds.pop(address, None)
                stored.flashed[node] = Flashed(self.secrets.revocations.get(node, 0), free_flash)
            network = replace(stored, addresses=addresses, earlier_rsus=rsus)
            _write_radios(network)
        if not self.secrets.rekeying:
            return network
        return network.with_secrets(lambda secrets: self._after_cable(secrets, node))

    def with_rsu_baud(self, address: bytes, baud: int | None) -> "Network":
        """None puts that RSU back on the rate in the settings."""
        with write_lock(self.folder):
            network = replace(self, **_read_radios(self.folder))
            network.rsu_bauds.pop(address, None)
            if baud:
                network.rsu_bauds[address] = baud
            _write_radios(network)
        return network

    def with_app(self, node: int, path: Path) -> "Network":
        """Record a node's application. `path` is relative to the current directory."""
        self.check_node(node)
        name = Path(os.path.relpath(path.resolve(), self.folder.resolve())).as_posix()
        with write_lock(self.folder):
            settings = edit_settings(self.folder / SETTINGS_FILE, ("apps", str(node)), name)
        return replace(self, settings=settings)

    def with_name(self, node: int, name: str) -> "Network":
        with write_lock(self.folder):
            settings = edit_settings(self.folder / SETTINGS_FILE, ("names", str(node)), name)
        return replace(self, settings=settings)

    def with_key_revoked(self, node: int) -> "Network":
        self.check_node(node)
        return self.with_secrets(lambda secrets: secrets.with_revoked(node, time.time()))

    def with_secrets(self, change: Callable[[Secrets], Secrets]) -> "Network":
        with write_lock(self.folder):
            stored = Secrets.load(self.folder / SECRETS_FILE)
            secrets = change(stored)
            if secrets != stored:
                secrets.save(self.folder / SECRETS_FILE)
        return replace(self, secrets=secrets)

    def with_update_secret(self) -> "Network":
        """Before a node with the downlink is flashed. A network that never had one gets one."""
        path = self.folder / UPDATE_SECRET_FILE
        if self.secrets.update_check or path.exists():
            self.check_update_secret()
            return self
        return self.with_secrets(
            lambda secrets: (
                secrets if secrets.update else secrets.with_update_secret(os.urandom(32))
            )
        )

    def check_update_secret(self) -> None:
        if self.secrets.update:
            return
        path = self.folder / UPDATE_SECRET_FILE
        if path.exists():
            read_update_secret(self.folder)
            raise InputError(f"{path} is another network's; put this one's in its place")
        if not self.secrets.update_check:
            raise InputError("no node has the downlink yet; each needs one more 'ncee flash'")
        raise InputError(
            f"{path} is not there, and code, settings and keys need it; "
            "copy it from the folder that the nodes were flashed from"
        )

    def _after_cable(self, secrets: Secrets, node: int) -> Secrets:
        """The flasher has given this radio the channel in the settings, and the present keys."""
        assert secrets.rekeying
        was = secrets.rekeying.tuning
        if node != wire.RSU or was.channel == self.settings.radio.channel:
            return secrets.without_behind(node)
        return secrets.with_rekeying(tuning=was._replace(channel=self.settings.radio.channel))

    def _signatures_from(self, node: int) -> bytes:
        """Packed bits, one row per neighbour's id; the node's own row is zero."""
        if self.codebook is None:
            return b""
        rows = self.codebook.rows[node, : self.settings.nodes]
        bits = np.where(rows[:, None] >= 0, self.codebook.signatures[rows], 0).astype(np.uint8)
        return np.packbits(bits, axis=1, bitorder="little").tobytes()


def check_room(settings: Settings) -> None:
    config = NodeConfig.shared(settings)
    if config.max_payload < 1:
        raise InputError(
            f"no room for a payload: a frame holds {config.frame_bytes} bytes, header and seals "
            f"take {wire.payload_at(config.seal)}, and the field takes "
            f"{config.field_bytes(config.max_hops)} after {config.max_hops} hops; "
            "use fewer hops, a smaller field or the list scheme"
        )


def codebook_owner(secrets: Secrets) -> str:
    return secrets.derive("codebook owner").hex()


def _open_codebook(folder: Path, settings: Settings, secrets: Secrets) -> Codebook:
    codebook = load_codebook(folder / CODEBOOK_FILE, owner=codebook_owner(secrets))
    if (codebook.symbols,) != settings.scheme.parameters or codebook.nodes < settings.nodes:
        raise InputError(
            f"{folder / SETTINGS_FILE} does not match its codebook: put back nodes = "
            f"{codebook.nodes} and symbols = {codebook.symbols}, and add nodes with 'ncee grow'"
        )
    return codebook


def _read_radios(folder: Path) -> dict[str, Any]:
    """The fields of Network that radios.json holds."""

    def build(data: dict[str, Any]) -> dict[str, Any]:
        return {
            "addresses": {int(n): bytes.fromhex(a) for n, a in data["addresses"].items()},
            "earlier_rsus": tuple(map(bytes.fromhex, data.get("earlier_rsus", ()))),
            "rsu_bauds": {bytes.fromhex(a): int(b) for a, b in data.get("rsu_bauds", {}).items()},
            "flashed": {
                int(n): Flashed(
                    int(one["revocations"]), one["free_flash"] and int(one["free_flash"])
                )
                for n, one in data.get("flashed", {}).items()
            },
        }

    path = folder / RADIOS_FILE
    return read_json(path, build) if path.exists() else build({"addresses": {}})


def _write_radios(network: Network) -> None:
    table = {node: address.hex().upper() for node, address in sorted(network.addresses.items())}
    more = {
        "earlier_rsus": [address.hex().upper() for address in network.earlier_rsus],
        "rsu_bauds": {address.hex().upper(): baud for address, baud in network.rsu_bauds.items()},
        "flashed": {node: one._asdict() for node, one in sorted(network.flashed.items())},
    }
    data = {"addresses": table} | {name: value for name, value in more.items() if value}
    write_json(network.folder / RADIOS_FILE, data)
