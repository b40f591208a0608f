"""Boots the node in the current folder under CPython, and prints how deeply its code nests."""

import json
import os
import sys
from types import SimpleNamespace


class Hardware:
    """All of xbee, utime, machine, uos and micropython. Sends start to fail near the end."""

    WDT_RESET = 2
    HARD_RESET = ms = sent = 0
    urandom = bytes

    def __init__(self, packets):
        self.packets = packets
        self.WDT = lambda **_: SimpleNamespace(feed=int)
        self.kbd_intr = self.reset_cause = int
        self.ilistdir = lambda *_: ()

    def receive(self):
        self.ms += 100
        if self.ms > 60_000:
            raise KeyboardInterrupt
        if packet := self.packets and self.packets.pop(0):
            return {
                "payload": packet,
                "broadcast": packet[0] & 28 == 28,
                "sender_eui64": packet[:8],
            }

    def transmit(self, dest, payload, tx_options):
        if self.ms > 30_000 or dest[1:3] == b"\x13\xa2":
            raise OSError(7005)
        self.sent += 1

    def atcmd(self, command):
        return b"\0\0\0\1" if command == "SL" else 95

    def remove(self, name):
        raise OSError(7002)

    def sleep_ms(self, ms):
        pass

    def ticks_ms(self):
        return self.ms

    def ticks_add(self, ticks, delta):
        return ticks + delta

    def ticks_diff(self, later, earlier):
        return later - earlier


def measure():
    hardware, found = Hardware(eval(sys.argv[1])), {"calls": 0, "imports": 0}
    sys.modules.update(dict.fromkeys(("xbee", "utime", "machine", "uos", "micropython"), hardware))
    sys.path[:1] = [os.getcwd(), os.path.abspath("lib")]
    sys.stdin = SimpleNamespace(buffer=SimpleNamespace(read=bytes))

    def watch(frame, event, _):
        names = []
        while frame and event == "call":
            path = frame.f_code.co_filename
            if path.startswith(os.getcwd() + "/lib"):
                names.append(frame.f_code.co_name)
            frame = frame.f_back
        imports = names.count("<module>")
        found["imports"] = max(found["imports"], imports + 1)  # main.py is one more
        found["calls"] = max(found["calls"], len(names) - imports)

    sys.setprofile(watch)
    try:
        import main  # noqa: F401
    except KeyboardInterrupt:
        sys.setprofile(None)
        print(json.dumps(found | {"sent": hardware.sent}))


if __name__ == "__main__":
    measure()
