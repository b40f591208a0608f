"""What network.toml can say. docs/network.md describes each setting."""

import unicodedata
from dataclasses import dataclass
from typing import Any

from node_firmware import wire
from rsu_decoder.inputs.schema import (
    Check,
    SettingError,
    flag,
    number,
    one_of,
    section,
    setting,
    text,
    whole,
)
from rsu_decoder.network.daemon_settings import MqttSettings, RsuSettings
from rsu_decoder.network.payloads import Layout, check_layouts
from rsu_decoder.schemes import SCHEMES
from rsu_decoder.schemes.ncee import Ncee
from rsu_decoder.schemes.scheme import Scheme

FORMAT = 2
MAX_NODES = 255
MAX_HOPS = 31  # five bits a symbol
MAX_NAME_CHARS = 40
DEFAULT_APP = "default"
BAUD_RATES = (1200, 2400, 4800, 9600, 19200, 38400, 57600, 115200, 230400, 460800, 921600)

# The largest payload of a frame, plain and encrypted, from Digi's user guides.
_FRAME_BYTES = {"802.15.4": (102, 95), "digimesh": (73, 65)}
_node_id = whole(0, MAX_NODES - 1)


def check_name(value: Any) -> str:
    name = text(value)
    if len(name) > MAX_NAME_CHARS:
        raise ValueError(f"has {len(name)} characters; shorten it to {MAX_NAME_CHARS}")
    if name.isdecimal():
        raise ValueError(f'would be taken for an id; add a letter, as in "n{name}"')
    for character in name:
        if not character.isprintable():
            what = f"U+{ord(character):04X} {unicodedata.name(character, '')}".strip()
            fix = "type a plain space there" if character.isspace() else "remove it"
            raise ValueError(f"has the unprintable character {what}; {fix}")
    return name


def _by_node(check: Check) -> Check:
    def check_table(table: Any) -> dict[int, Any]:
        if not isinstance(table, dict):
            raise ValueError("must be a table with node ids as keys")
        values = {}
        for key, value in table.items():
            try:
                values[_node_id(key)] = check(value)
            except ValueError as error:
                raise SettingError((key,), str(error)) from None
        return values

    return check_table


def _apps(table: Any) -> dict[int | str, str]:
    if not isinstance(table, dict):
        raise ValueError('must be a section with lines such as default = "app.py" or 3 = "door.py"')
    apps: dict[int | str, str] = {}
    for key, value in table.items():
        word = key.strip().lower()
        try:
            if word != DEFAULT_APP and not (word.isdecimal() and 0 < int(word) < MAX_NODES):
                raise ValueError(f"is neither '{DEFAULT_APP}' nor the id of a node")
            name = int(word) if word.isdecimal() else word
            if name in apps:
                raise ValueError("is given twice; remove one")
            apps[name] = text(value)
        except ValueError as error:
            raise SettingError((key,), str(error)) from None
    return apps


def _leaves(value: Any) -> tuple[int, ...]:
    if not isinstance(value, list):
        raise ValueError("must be a list of node ids, such as [5, 6]")
    return tuple(sorted(set(map(whole(1, MAX_NODES - 1), value))))


def _report_interval(value: Any) -> float:
    seconds: float = number(0, 86400)(value)
    if 0 < seconds < 1:
        raise ValueError("must be at least 1, or 0 for no reports")
    return seconds


def _pairs(value: Any) -> tuple[tuple[int, int], ...]:
    if not isinstance(value, list) or any(not isinstance(p, list) or len(p) != 2 for p in value):
        raise ValueError("must be a list of pairs, such as [[2, 1], [1, 0]]")
    return tuple((_node_id(a), _node_id(b)) for a, b in value)


@dataclass(frozen=True)
class RadioSettings:
    firmware: str = setting(one_of(*_FRAME_BYTES), "802.15.4")
    pan_id: int = setting(whole(0, 0xFFFE), 0x3332)
    channel: int = setting(whole(11, 26), 12)
    encrypt: bool = setting(flag, True)
    baud: int = setting(one_of(*BAUD_RATES), 115200)

    @property
    def frame_bytes(self) -> int:
        return _FRAME_BYTES[self.firmware][self.encrypt]

    @property
    def tx_options(self) -> int:
        """DigiMesh must be told to send one hop only."""
        return 0x40 if self.firmware == "digimesh" else 0


@dataclass(frozen=True)
class RoutingSettings:
    beacon_s: float = setting(number(1, 600), 5.0)
    next_hop: dict[int, int] = setting(_by_node(_node_id), {})
    links: tuple[tuple[int, int], ...] = setting(_pairs, ())


@dataclass(frozen=True)
class NodeSettings:
    reading_s: float = setting(number(0, 86400), 10.0)
    report_s: float = setting(_report_interval, 300.0)
    deaf_reset_s: int = setting(whole(0, 10**7), 1800)
    downlink: bool = setting(flag, True)
    leaves: tuple[int, ...] = setting(_leaves, ())


@dataclass(frozen=True)
class Settings:
    nodes: int = setting(whole(2, MAX_NODES))
    max_hops: int = setting(whole(1, MAX_HOPS))
    format: int = setting(whole(1, FORMAT), FORMAT)
    scheme: Scheme = setting(one_of(*SCHEMES), Ncee())
    seal: str = setting(one_of(*wire.SEALS), "source")
    seal_hash: str = setting(one_of("sha256", "hmac"), "sha256")
    radio: RadioSettings = section(RadioSettings)
    routing: RoutingSettings = section(RoutingSettings)
    node: NodeSettings = section(NodeSettings)
    names: dict[int, str] = setting(_by_node(check_name), {})
    apps: dict[int | str, str] = setting(_apps, {})
    payloads: dict[str, Layout] = setting(check_layouts, {})
    rsu: RsuSettings = section(RsuSettings)
    mqtt: MqttSettings = section(MqttSettings)

    def __post_init__(self) -> None:
        if self.scheme.is_own_seal:
            object.__setattr__(self, "seal", "path")
        next_hop = self.routing.next_hop
        mentions: dict[tuple[str, ...], list[int]] = {
            ("names",): list(self.names),
            ("apps",): [node for node in self.apps if isinstance(node, int)],
            ("node", "leaves"): list(self.node.leaves),
            **{("payloads", name, "nodes"): list(one.nodes) for name, one in self.payloads.items()},
            ("routing", "next_hop"): [*next_hop, *next_hop.values()],
            ("routing", "links"): [node for link in self.routing.links for node in link],
        }
        for keys, nodes in mentions.items():
            if max(nodes, default=0) >= self.nodes:
                raise SettingError(keys, f"has node {max(nodes)}, but ids end at {self.nodes - 1}")
        names = {wire.RSU: "RSU"} | self.names
        if len({name.lower() for name in names.values()}) < len(names):
            raise SettingError(("names",), "gives two nodes one name; change one")
        self.scheme.check_nodes(self.nodes)
        for start in next_hop:
            self._check_fixed_route(start)

    @property
    def has_one_hash_seals(self) -> bool:
        return self.seal != "off" and self.seal_hash == "sha256"

    def _check_fixed_route(self, start: int) -> None:
        route = [start]
        while route[-1] in self.routing.next_hop:
            route.append(self.routing.next_hop[route[-1]])
            if route[-2] == wire.RSU:
                problem = "gives the RSU a next hop; remove it"
            elif route[-1] in self.node.leaves:
                problem = f"goes through node {route[-1]}, which is a leaf and never relays"
            elif route[-1] in route[:-1]:
                problem = f"makes a loop: {route}"
            elif len(route) - 1 > self.max_hops:
                problem = f"takes node {start} over max_hops = {self.max_hops}"
            else:
                continue
            raise SettingError(("routing", "next_hop"), problem)
