"""Installed as ncee_app unless the user has one: sends the temperature and lines from the UART."""

import sys

import ncee_config
import xbee

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_firmware.node import Node


def setup(node: "Node") -> None:
    line = b""

    def send_reading() -> None:
        celsius = (xbee.atcmd("TP") ^ 0x8000) - 0x8000  # 16-bit two's complement
        node.send(("%dC" % celsius)[: node.max_payload])

    def send_lines() -> None:
        nonlocal line
        typed = sys.stdin.buffer.read()  # on an XBee this returns at once
        if not typed:
            return
        lines = (line + typed).replace(b"\r", b"\n").split(b"\n")
        line = lines.pop()[: node.max_payload + 1]
        for text in lines:
            if len(text) > node.max_payload:
                print("not sent: the most is", node.max_payload, "bytes")
            elif text and not node.send(text):
                print("not sent: the queue is full")

    if ncee_config.reading_ms:
        node.every(ncee_config.reading_ms, send_reading)
    if not ncee_config.leaf:  # whose UART is deaf while it sleeps
        node.every(50, send_lines)
