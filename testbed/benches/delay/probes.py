"""The host's half of node_firmware/probe.py: builds probes and reads what returns. No I/O."""

import struct
from typing import NamedTuple

from node_firmware import probe, wire
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath
from testbed.benches.delay.contenders import Contender


class Returned(NamedTuple):
    path: NodePath
    times_us: list[int]
    packet: bytes


class Probes:
    def __init__(self, network: Network) -> None:
        config = network.shared_config
        self._prefix = wire.prefix(wire.KIND_PROBE, config.seal, config.network)
        self._slots = config.max_hops
        self._times_at = probe.ROUTE_AT + self._slots
        self.envelope_bytes = self._times_at + probe.TIME_BYTES * self._slots
        self._serial = 0

    def introduction(self, node: int, address: bytes) -> bytes:
        return self._head(probe.INTRODUCE) + bytes((node,)) + address

    def along(self, path: NodePath, contender: Contender, operation: int) -> bytes:
        unused = self._slots - len(path[:-1])
        route = bytes((unused, *[0] * unused, *path[:-1]))
        body = struct.pack(probe.SETTING, *contender.setting) + route
        return (self._head(operation) + body).ljust(self.envelope_bytes, b"\0")

    def answers(self, sent: bytes, heard: bytes) -> bool:
        return heard.startswith(sent[: probe.BODY_AT]) and len(heard) >= len(sent)

    def read(self, heard: bytes) -> Returned:
        senders = heard[probe.ROUTE_AT : self._times_at].lstrip(b"\0")
        times = [
            int.from_bytes(heard[at : at + probe.TIME_BYTES], "big")
            for at in range(self._times_at, self.envelope_bytes, probe.TIME_BYTES)
        ]
        return Returned((*senders, wire.RSU), times[-len(senders) :], heard[self.envelope_bytes :])

    def _head(self, operation: int) -> bytes:
        self._serial = (self._serial + 1) & 0xFFFF
        return self._prefix + struct.pack(">BH", operation, self._serial)
