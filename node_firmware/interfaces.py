"""The shapes that firmware modules expect of each other. For type checking; never on a radio."""

from collections.abc import Callable
from typing import Any, Protocol

from node_firmware.link import Link

Step = Callable[[bytearray, Any], None] | None
"""Embeds a prepared edge in a packet that is already padded to its new length."""

Transmit = Callable[[bytes, Any], object]


class Config(Protocol):
    """The generated module `ncee_config`: all that one node knows."""

    node: int
    nodes: int
    network: int
    max_hops: int
    frame_bytes: int
    tx_options: int
    kind: int
    seal: int
    beacon_seal: int
    hmac: bool
    key: bytes
    beacon_key: bytes
    parameters: tuple[int, ...]
    signatures: bytes
    beacon_ms: int
    next_hop: int | None
    next_hop_address: bytes | None
    neighbours: bytes | None
    reading_ms: int
    report_ms: int
    report_mark: bytes
    deaf_reset_s: int
    downlink: bool
    leaf: bool
    app_mark: int
    app: str
    downlink_keys: bytes
    description: bytes
    bench: bool


class Scheme(Protocol):
    """A module of `schemes`."""

    def field_bytes(self, config: Config, hops: int) -> int: ...

    def edge(self, config: Config, neighbour: int) -> Any: ...

    def steps(self, config: Config) -> list[Step]:
        """One step for each hop count that a packet can have before it is sent."""


class Radio(Protocol):
    """Digi's `xbee` module."""

    def transmit(self, dest: bytes, payload: Any, *, tx_options: int = 0) -> None: ...

    def receive(self) -> dict[str, Any] | None: ...

    def atcmd(self, cmd: str, value: Any = ...) -> Any: ...


class Clock(Protocol):
    """MicroPython's `utime` module."""

    def ticks_ms(self) -> int: ...

    def ticks_us(self) -> int: ...

    def sleep_ms(self, ms: int) -> None: ...

    def ticks_add(self, ticks: int, delta: int) -> int: ...

    def ticks_diff(self, later: int, earlier: int) -> int: ...


class Router(Protocol):
    parent: Link | None
    is_paused: bool
    """Whether waiting packets are kept however long it takes."""

    def heard(self, packet: bytes, address: bytes) -> bool:
        """Take in a beacon; False when it is not genuine."""

    def failed(self, link: Link) -> None: ...

    def tried(self, link: Link, works: bool) -> None:
        """The verdict on a probe that it asked for."""

    def doubt(self) -> None:
        """A packet came back, so the route may be stale."""

    def tick(self) -> int:
        """Do what is due, and return the milliseconds until more is."""
