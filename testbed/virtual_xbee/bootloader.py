"""The menu of an XBee 3's bootloader, where AT%P leads. It takes no upload."""

from testbed.virtual_xbee.uart import Uart

_BAUD = 115200
_MENU = b"\r\nGecko Bootloader v1.8.1\r\n1. upload gbl\r\n2. run\r\n3. ebl info\r\nBL > "


def serve_bootloader(uart: Uart) -> None:
    """Until the host chooses to run the firmware."""
    uart.baud = _BAUD
    uart.write(_MENU)
    while (key := uart.read(limit=1)) != b"2":
        if key in b"\r\n":
            uart.write(_MENU)
