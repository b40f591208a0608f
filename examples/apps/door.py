"""Sends one byte when a door opens (1) or shuts (0). Its switch ties D8 to ground while it is open.

D8 is the pin that wakes a leaf, so a leaf tells of an opening at once, and of a shutting by its
next look.
"""

from machine import Pin

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_firmware.node import Node


def setup(node: "Node") -> None:
    switch = Pin("D8", Pin.IN, Pin.PULL_UP)
    last_sent = None

    def look() -> None:
        nonlocal last_sent
        is_open = not switch.value()
        if is_open != last_sent and node.send(b"\1" if is_open else b"\0"):
            last_sent = is_open

    node.every(10000 if node.leaf else 50, look)
