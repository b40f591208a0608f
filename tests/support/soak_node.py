"""Runs inside MicroPython: a node on a radio that costs next to nothing."""

import gc

from node_firmware import schemes
from node_firmware.beacon import Beacons
from node_firmware.node import Node


class Config:
    def __init__(self, values):
        for name in values:
            setattr(self, name, values[name])


class Clock:
    def ticks_ms(self):
        return 0

    def ticks_diff(self, later, earlier):
        return later - earlier

    def ticks_add(self, ticks, delta):
        return ticks + delta

    def sleep_ms(self, ms):
        pass


class Radio:
    def __init__(self, config):
        self.config = config
        self.frame = self.last = None
        self.node = Node(config, schemes.load(config.kind), self, Clock(), bytes)

    def hear(self, packet, sender=0, broadcast=False):
        address = bytes(6) + bytes((1, sender))
        self.frame = {"payload": packet, "broadcast": broadcast, "sender_eui64": address}
        self.node.poll()

    def meet(self, neighbour, round_=1):
        config = self.config
        beacons = Beacons(config.network, config.beacon_seal, config.beacon_key, config.hmac)
        self.hear(beacons.build(neighbour, round_, neighbour, 0), neighbour, True)
        while self.node.tick() <= 0:
            pass

    def receive(self):
        return self.frame

    def transmit(self, dest, payload):
        if dest[1] == 0x13:  # the address that nobody has
            raise OSError(7107)
        if payload[0] & 28 != 28:  # not a beacon
            self.last = bytes(payload)

    def atcmd(self, command):
        return b"\0\0\0\1" if command == "SL" else 255


def bytes_at_each_hop(configs, payload):
    """The packet after each hop."""
    packets = []
    for index in range(len(configs)):
        radio = Radio(Config(configs[index]))
        radio.meet(configs[index + 1]["node"] if index + 1 < len(configs) else 0)
        if packets:
            radio.hear(packets[-1])
        else:
            radio.node.send(payload)
        packets.append(radio.last)
    return packets


def live_heap_after(configs, counts):
    """The relay's counters, and live bytes after each count of packets."""
    source, relay = Radio(Config(configs[0])), Radio(Config(configs[1]))
    source.meet(relay.node.id)
    relay.meet(0)
    sizes = [0] * len(counts)
    for index in range(len(counts)):
        for count in range(counts[index]):
            source.node.send(bytes(count % 20))
            relay.hear(source.last)
        gc.collect()
        sizes[index] = gc.mem_alloc()
    return relay.node.counters(), sizes
