"""The AT settings that a radio needs for its role in a network."""

from node_firmware import wire
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import BAUD_RATES

AtValue = int | bytes | str

WRITE_ONLY = frozenset({"KY"})
"""A radio never reveals these, and neither do we."""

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
