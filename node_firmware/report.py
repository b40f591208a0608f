"""A node's report on itself: a data packet with ids of its own, whose payload starts with a mark.

So any relay passes it on, and it is sealed as data is. Where a frame is short, the end is cut off.
"""

import gc

from node_firmware.compat import const, pack

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_firmware.interfaces import Clock, Config, Radio

RELEASE = const(3)  # 1.2; raise it with each release that changes the firmware
HAS_DOWNLINK = const(1)
IS_LEAF = const(2)
NO_PARENT = const(255)  # where older firmware names its parent, which gave whole paths away

# The mark, uptime, NO_PARENT, the parent's failures, free heap, supply, release, flags,
# the application's mark, the end of the radio's address and packets sent. Then the COUNTERS, and
# the name of the application's last exception.
HEAD = ">4sIBBHHBBH4sI"
COUNTERS = (
    "send_failed", "queue_full", "no_route", "hop_limit", "repeated",
    "malformed", "foreign", "bad_beacon", "radio_error", "app_error",
)  # fmt: skip
# The RSU should soon know what a node that has started runs, and the first report may be lost in
# the rush after a power cut. So the interval grows from this one.
_FIRST_MS = const(10000)


def start(node: "Any", config: "Config", radio: "Radio", clock: "Clock", first_id: bytes) -> None:
    header = bytearray(node.relay.prefix + bytes((config.node,)) + first_id + b"\0")
    since_ms, uptime_s = clock.ticks_ms(), 0

    def send() -> None:
        nonlocal since_ms, uptime_s
        passed_s = clock.ticks_diff(clock.ticks_ms(), since_ms) // 1000
        since_ms = clock.ticks_add(since_ms, 1000 * passed_s)
        uptime_s += passed_s
        link = node.router.parent
        if link is None:
            return
        timer[1] = min(4 * timer[1], config.report_ms)
        timer[0] = clock.ticks_add(since_ms, timer[1])
        free = supply_mv = 0
        address = bytes(4)
        if hasattr(gc, "mem_free"):
            gc.collect()
            free = min(gc.mem_free(), 0xFFFF)
        try:
            if config.downlink:  # which must name each relay on the way down
                address = radio.atcmd("SL")
            supply_mv = radio.atcmd("%V")
        except Exception:  # the rest is worth sending
            pass
        counters = node.counters()
        body = pack(
            HEAD,
            config.report_mark,
            uptime_s,
            NO_PARENT,
            min(link.penalty, 255),
            free,
            supply_mv,
            RELEASE,
            HAS_DOWNLINK * config.downlink | IS_LEAF * config.leaf,
            config.app_mark,
            address,
            counters["sent"],
        )
        for name in COUNTERS:
            body += pack(">H", counters.get(name, 0) & 0xFFFF)
        node.relay.send((body + node.last_error)[: node.max_payload], header)

    node.every(min(_FIRST_MS, config.report_ms), send)
    timer = node.timers[-1]
