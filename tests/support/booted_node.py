"""Runs inside MicroPython: boots a node as a radio does, and fills its tables."""

import sys

import traffic


class Hardware:
    """All of xbee, utime, machine, uos, gc and micropython."""

    WDT_RESET = 2
    HARD_RESET = heard = sent = 0
    urandom = bytes

    def receive(self):
        if self.heard == len(traffic.PACKETS):
            raise KeyboardInterrupt
        self.heard += 1
        packet = traffic.PACKETS[self.heard - 1]
        is_beacon = packet[0] & 28 == 28
        return {
            "payload": bytes(bytearray(packet)),
            "broadcast": is_beacon,
            "sender_eui64": bytes(7) + packet[3:4],
        }

    def transmit(self, dest, payload):
        if self.heard > traffic.FAILS_AFTER or dest[1] == 0x13:
            raise OSError(7005)
        self.sent += 0 < len(payload) < 256 and payload[0] & 28 != 28

    def boot(self):
        import ncee_app

        self.setup, ncee_app.setup = ncee_app.setup, self.keep
        try:
            import main  # noqa: F401
        except KeyboardInterrupt:
            print(self.sent)

    def keep(self, node):
        self.node = node
        self.setup(node)

    def collect(self):
        """The 32-bit build can collect only as its last act."""

    def atcmd(self, command):
        return b"\0\0\0\1" if command == "SL" else 255

    def ilistdir(self, *folder):
        return ()

    def remove(self, name):
        raise OSError(7002)

    def reset_cause(self):
        return 0

    def sleep_ms(self, ms):
        pass

    def WDT(self, timeout, response):
        return self

    def ticks_ms(self):
        return 0

    def ticks_add(self, ticks, delta):
        return ticks + delta

    def ticks_diff(self, later, earlier):
        return later - earlier

    def kbd_intr(self, key):
        pass


hardware = Hardware()
for name in ("xbee", "utime", "machine", "uos", "gc", "micropython"):
    sys.modules[name] = hardware
