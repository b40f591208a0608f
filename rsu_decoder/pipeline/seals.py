"""Checks tags by running the firmware's own sealing code with each node's key."""

from hmac import compare_digest
from itertools import pairwise

from node_firmware.seal import PATH_TAG_AT, Key
from node_firmware.wire import HEADER_BYTES, HOPS_AT, TAG_BYTES
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.schemes.scheme import Packet

_PATH_TAG = slice(PATH_TAG_AT, PATH_TAG_AT + TAG_BYTES)


class Seals:
    def __init__(self, network: Network) -> None:
        self._keys = [Key(key, network.shared_config.hmac) for key in network.context.keys]

    def source_holds(self, packet: Packet) -> bool:
        expected = self._keys[packet.source].source_tag(
            packet.raw[:HOPS_AT] + b"\0", packet.payload
        )
        return compare_digest(expected, packet.raw[HEADER_BYTES:PATH_TAG_AT])

    def path_holds(self, packet: Packet, path: NodePath) -> bool:
        if max(path) >= len(self._keys):
            return False
        end = len(packet.raw) - len(packet.field)
        replica = bytearray(packet.raw[:end])
        replica[_PATH_TAG] = bytes(TAG_BYTES)
        for hops, (sender, receiver) in enumerate(pairwise(path), 1):
            replica[HOPS_AT] = hops
            self._keys[sender].fold(replica, end, receiver)
        return compare_digest(replica[_PATH_TAG], packet.raw[_PATH_TAG])
