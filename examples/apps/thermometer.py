"""Reads a TMP102 on the I2C bus (SCL on D1, SDA on D11), and sends it with the supply voltage.

The payload is ">hH": sixteenths of a degree Celsius, then millivolts.
"""

import ncee_config
import ustruct
import xbee
from machine import I2C

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_firmware.node import Node

ADDRESS = 0x48
TEMPERATURE_REGISTER = 0


def setup(node: "Node") -> None:
    bus = I2C(1)

    def send_reading() -> None:
        (raw,) = ustruct.unpack(">h", bus.readfrom_mem(ADDRESS, TEMPERATURE_REGISTER, 2))
        node.send(ustruct.pack(">hH", raw >> 4, xbee.atcmd("%V")))  # its low four bits are unused

    node.every(ncee_config.reading_ms or 60000, send_reading)
