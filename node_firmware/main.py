"""Installed as /flash/main.py, which the radio runs at start."""

import micropython

# Before the slow part: a byte 03 from a sensor or from noise would stop the node. ATPY^ still does.
micropython.kbd_intr(-1)

from node_firmware.boot import run  # noqa: E402

run()
