"""The AT settings that a radio needs for its role in a network."""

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

MEANINGS = {
    "ID": "PAN id",
    "CH": "channel",
    "CE": "device role",
    "SM": "sleep mode",
    "MM": "MAC mode",
    "MY": "16-bit address",
    "A1": "association",
    "TO": "transmit options",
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


def wanted_settings(network: Network, node: int) -> dict[str, AtValue]:
    """In the order to set them. Node 0 is the RSU."""
    radio = network.settings.radio
    wanted: dict[str, AtValue] = {"ID": radio.pan_id, "CH": radio.channel, "CE": 0, "SM": 0}
    if radio.firmware == "digimesh":
        wanted["TO"] = radio.tx_options
    else:
        # With no 16-bit address, a radio sends from its 64-bit one, which is how nodes know it.
        wanted |= {"MM": 0, "MY": 0xFFFE, "A1": 0}
    wanted["EE"] = int(radio.encrypt)
    if radio.encrypt:
        wanted["KY"] = network.secrets.link_key
    if node == wire.RSU:
        # Only 802.15.4's legacy frames carry the signal strength.
        wanted |= {"AP": 2, "AO": 0 if radio.firmware == "digimesh" else 2, "PS": 0}
    else:
        wanted |= {"AP": 4, "PS": 1}
    wanted["BD"] = BAUD_RATES.index(radio.baud)
    return wanted


def remote_locks(network: Network, node: int) -> dict[str, AtValue]:
    """What keeps other radios from changing this one, in the order to set it. Not all have these.

    The password is this node's alone and is shown to nobody, so a captured radio opens no other.
    """
    password = network.secrets.derive("remote password", node).hex()
    salt = b"\1" + network.secrets.derive("remote salt", node)[:3]  # zero would mean no password
    verifier = generate_verifier("apiservice", password, salt).rjust(128, b"\0")  # Digi's user
    quarters = {name: verifier[32 * n : 32 * n + 32] for n, name in enumerate(_VERIFIER)}
    return {"*S": int.from_bytes(salt, "big"), **quarters, "SA": 0b10, "DM": 0b100}


def flashed_settings(network: Network, node: int) -> dict[str, AtValue]:
    """All that `ncee flash` sets on an XBee 3."""
    return remote_locks(network, node) | wanted_settings(network, node)
