"""Nodes on a table: the real firmware on a radio and a clock that the test holds."""

import random
from collections import deque
from dataclasses import replace
from functools import cache
from itertools import pairwise
from pathlib import Path

from codebooks import random_codebook
from networks import make_settings

from node_firmware import wire
from node_firmware.link import Link
from node_firmware.mac import BROADCAST
from node_firmware.node import Node
from rsu_decoder.network.network import Network
from rsu_decoder.network.secrets import Secrets
from rsu_decoder.network.settings import NodeSettings
from testbed.air import virtual_address

TICKS = 2**30


@cache
def network(
    nodes=9, max_hops=5, scheme="ncee", seal="source", symbols=32, bloom=(), id_bits=4, **node
):
    """With a random codebook, which is quick to make and may have collisions."""
    settings = make_settings(
        nodes, max_hops, scheme, symbols, id_bits, bloom, seal=seal, node=NodeSettings(**node)
    )
    codebook = random_codebook(nodes, symbols, seed=1) if scheme == "ncee" else None
    return Network(Path(), settings, Secrets(b"test" * 8), codebook, {})


def is_beacon(packet):
    return packet[0] >> 2 & 7 == wire.KIND_BEACON


def is_escape(packet):
    return packet[0] >> 2 & 7 == wire.KIND_ESCAPE


class ToldRoute:
    parent, is_paused = None, False

    def heard(self, packet, address):
        return True

    def failed(self, link):
        pass

    def doubt(self):
        pass

    def tick(self):
        return 86400000


class Rig:
    """One node's `xbee` and `utime`. With `parent` it is told its route; else it finds one.

    `tells` is how the radio reports a failed send: "raises", "counters" or "silent".
    """

    def __init__(self, net, node, parent=None, seed=0, tells="raises", **changes):
        self.tells, self.failures = tells, {"EA": 0, "EC": 0, "AI": 0}
        self.escapes = []
        self.config = replace(net.node_config(node), **changes)
        self.ms = TICKS - 3000  # so that every test crosses the wrap
        self.inbox = deque()
        self.sent = []
        self.beacons = []
        self.probes = []
        self.unreachable = set()
        router = None if parent is None else ToldRoute()
        urandom = random.Random(seed << 8 | node).randbytes
        self.node = Node(self.config, self.config.scheme, self, self, urandom, router)
        if parent is not None:
            self.node.router.parent = Link(parent, virtual_address(parent))

    def hear(self, packet, sender=0, broadcast=False):
        frame = {"payload": packet, "broadcast": broadcast, "sender_eui64": virtual_address(sender)}
        self.inbox.append(frame)
        assert self.node.poll()
        if broadcast:
            self.wait(0)

    def wait(self, ms):
        end = self.ms + ms
        while self.ms < end:
            pause = self.node.tick()
            self.ms += max(0, min(end - self.ms, pause))
        while self.node.tick() <= 0:
            pass

    @property
    def parent(self):
        return self.node.router.parent and self.node.router.parent.node

    def transmit(self, dest, payload, *, tx_options=0):
        if len(payload) > self.config.frame_bytes:
            raise ValueError("too long")
        if dest == BROADCAST and is_beacon(payload):
            self.beacons.append(bytes(payload))
        elif dest != BROADCAST and (
            dest != virtual_address(dest[-1]) or dest[-1] in self.unreachable
        ):
            if self.tells == "raises":
                raise OSError(7107)
            self.failures["EA"] = min(self.failures["EA"] + (self.tells == "counters"), 0xFFFF)
        elif is_escape(payload):
            self.escapes.append((dest[-1], bytes(payload)))
        elif is_beacon(payload):
            self.probes.append((dest[-1], bytes(payload)))
        else:
            self.sent.append((dest[-1], bytes(payload)))

    def receive(self):
        return self.inbox.popleft() if self.inbox else None

    def atcmd(self, command, value=None):
        if command == "SL":
            return virtual_address(self.config.node)[4:]
        if value is not None:
            self.failures[command] = value
        return self.failures.get(command, self.config.frame_bytes)

    def sleep_ms(self, ms):
        self.ms += ms

    def ticks_ms(self):
        return self.ms % TICKS

    def ticks_us(self):
        return self.ms * 1000 % TICKS

    def ticks_add(self, ticks, delta):
        return (ticks + delta) % TICKS

    def ticks_diff(self, later, earlier):
        return (later - earlier + TICKS // 2) % TICKS - TICKS // 2


def travel(net, path, payload=b"hi", seed=0):
    """The packet as the last node of `path` receives it."""
    packet = None
    for node, parent in pairwise(path):
        rig = Rig(net, node, parent, seed)
        if packet is None:
            assert rig.node.send(payload)
        else:
            rig.hear(packet)
        ((_, packet),) = rig.sent
    return packet
