"""The AT settings that a radio needs for its role in a network, and the room that it has."""

from digi.xbee.util.srp import generate_verifier

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import BAUD_RATES

AtValue = int | bytes | str

_VERIFIER = ("*V", "*W", "*X", "*Y")

WRITE_ONLY = frozenset({"KY", *_VERIFIER})
"""We never read or show these."""

FAMILIES = {1: "zigbee", 2: "802.15.4", 3: "digimesh"}
"""An XBee 3's firmware, by the first hexadecimal digit of VR."""

FILE_SYSTEM_BYTES = 382 * 1024
FILE_UNIT_BYTES = 2048

BACKOFF_EXPONENT = 2
"""RN. At the factory's 0, two senders that cannot hear each other retry in step."""

BUSY_THRESHOLD = 0x5A
"""CA, in -dBm. At the factory's -50 or -65, a radio does not notice that a neighbour is sending."""

FAST_RSU_BAUD = 921600
"""The first rate that the flasher tries on an RSU's line."""

MEANINGS = {
    "ID": "PAN id",
    "CH": "channel",
    "CE": "device role",
    "SM": "sleep mode",
    "D8": "wake pin",
    "MM": "MAC mode",
    "MY": "16-bit address",
    "A1": "association",
    "TO": "transmit options",
    "RR": "retries",
    "RN": "back-off exponent",
    "CA": "busy-channel threshold",
    "C8": "compatibility options",
    "BT": "Bluetooth",
    "EE": "encryption",
    "KY": "link key",
    "AP": "serial mode",
    "AO": "receive frames",
    "PS": "start MicroPython",
    "BD": "baud rate",
    "*S": "salt of the remote password",
    **dict.fromkeys(_VERIFIER, "verifier of the remote password"),
    "SA": "remote AT commands need the password",
    "DM": "no firmware updates over the air",
}


def file_room(size: int) -> int:
    """The flash that a file takes: whole units. An empty file is taken to need one too."""
    return max(1, -(-size // FILE_UNIT_BYTES)) * FILE_UNIT_BYTES


def line_baud(network: Network, address: bytes | None) -> int:
    """The rate of this radio's serial line. An RSU's may be faster than a node's."""
    return network.rsu_bauds.get(address or b"", network.settings.radio.baud)


def wanted_settings(network: Network, node: int) -> dict[str, AtValue]:
    """In the order to set them. Node 0 is the RSU."""
    radio = network.settings.radio
    wanted: dict[str, AtValue] = {"ID": radio.pan_id, "CH": radio.channel, "CE": 0, "SM": 0}
    if radio.firmware == "digimesh":
        # Here RR counts the MAC's own tries, so it keeps the factory's value.
        wanted |= {"TO": radio.tx_options, "RR": 0x0A}
    else:
        # With no 16-bit address, a radio sends from its 64-bit one, which is how nodes know it.
        wanted |= {"MM": 0, "MY": 0xFFFE, "A1": 0}
        # TO could turn acknowledgements off, and RR would repeat every broadcast.
        wanted |= {"TO": 0, "RR": 0, "RN": BACKOFF_EXPONENT}
    # C8 changes the largest payload. Bluetooth loses packets, and prevents sleep.
    wanted |= {"CA": BUSY_THRESHOLD, "C8": 0, "BT": 0}
    wanted["EE"] = int(radio.encrypt)
    if radio.encrypt:
        wanted["KY"] = network.secrets.link_key
    if node == wire.RSU:
        # Only 802.15.4's legacy frames carry the signal strength.
        wanted |= {"AP": 2, "AO": 0 if radio.firmware == "digimesh" else 2, "PS": 0}
    else:
        wanted |= {"AP": 4, "PS": 1}
    if node in network.settings.node.leaves:
        wanted |= {"SM": 6, "D8": 1}  # the program decides when to sleep, and DIO8 wakes it
    wanted["BD"] = BAUD_RATES.index(line_baud(network, network.addresses.get(node)))
    return wanted


def remote_locks(network: Network, node: int) -> dict[str, AtValue]:
    """What keeps other radios from changing this one, in the order to set it. Not all have these.

    The password is this node's alone and is shown to nobody, so a captured radio opens no other.
    """
    password = network.secrets.remote_password(node)
    salt = b"\1" + network.secrets.derive("remote salt", node)[:3]  # zero would mean no password
    verifier = generate_verifier("apiservice", password, salt).rjust(128, b"\0")  # Digi's user
    quarters = {name: verifier[32 * n : 32 * n + 32] for n, name in enumerate(_VERIFIER)}
    return {"*S": int.from_bytes(salt, "big"), **quarters, "SA": 0b10, "DM": 0b100}


def flashed_settings(network: Network, node: int) -> dict[str, AtValue]:
    """All that `ncee flash` sets on an XBee 3."""
    return remote_locks(network, node) | wanted_settings(network, node)
