"""A node's report on itself: a data packet with ids of its own, whose payload starts with a mark.

So any relay passes it on, and it is sealed as data is. Where a frame is short, the end is cut off.
"""

import gc

from node_firmware.compat import pack

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_firmware.interfaces import Clock, Config, Radio

# The mark, uptime, parent, its failures, free heap, supply and packets sent. Then the COUNTERS.
HEAD = ">4sIBBHHI"
COUNTERS = (
    "send_failed", "queue_full", "no_route", "hop_limit", "repeated",
    "malformed", "foreign", "bad_beacon", "radio_error", "app_error",
)  # fmt: skip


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
        free = supply_mv = 0
        if hasattr(gc, "mem_free"):
            gc.collect()
            free = min(gc.mem_free(), 0xFFFF)
        try:
            supply_mv = radio.atcmd("%V")
        except Exception:  # the rest is worth sending
            pass
        counters = node.counters()
        failures = min(link.penalty, 255)
        body = pack(
            HEAD,
            config.report_mark,
            uptime_s,
            link.node,
            failures,
            free,
            supply_mv,
            counters["sent"],
        )
        for name in COUNTERS:
            body += pack(">H", counters.get(name, 0) & 0xFFFF)
        node.relay.send(body[: node.max_payload], header)

    node.every(config.report_ms, send)
