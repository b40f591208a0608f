"""Puts a node together on the real hardware modules, and runs it for ever.

Hardware modules are imported inside functions, so that the firmware also loads with no radio.
"""

from node_firmware import schemes
from node_firmware.compat import const, free_boot_code
from node_firmware.node import Node

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

    from node_firmware.interfaces import Router

_WATCHDOG_MS = const(60000)
POLLS = const(16)  # between looks at the timers, each of which keeps a packet waiting longer
_APP_REST_S = const(60)
_REPAIR_S = const(120)  # after a hang: time for `ncee push` to replace the application
_FEED_S = const(10)


def run(idle: "Callable[[int], None] | None" = None, router: "Router | None" = None) -> None:
    """A radio gives no arguments, and polls without pause.

    A simulator gives `idle`, which returns once a frame has come or so many milliseconds have
    passed, and may give a `router` in place of the node's own.
    """
    import sys

    import machine
    import ncee_config as config

    watchdog = machine.WDT(timeout=_WATCHDOG_MS, response=machine.HARD_RESET)
    node = _assemble(config, router)
    free_boot_code()
    feed_s = _APP_REST_S if config.leaf else _FEED_S
    quiet_s = sent = 0
    app_due_s = 0  # until the application starts; negative while it runs
    if config.downlink and machine.reset_cause() == machine.WDT_RESET:
        app_due_s = _REPAIR_S

    def feed() -> None:
        # A radio that has gone deaf is mended only by a reset, so let the watchdog starve.
        nonlocal quiet_s, sent, app_due_s
        quiet_s = quiet_s + feed_s if sent == node.relay.sent else 0
        sent = node.relay.sent
        if not 0 < config.deaf_reset_s < quiet_s:
            watchdog.feed()
        if app_due_s > 0:
            app_due_s = max(0, app_due_s - feed_s)

    node.every(1000 * feed_s, feed)
    our_timers, our_modules = len(node.timers), list(sys.modules)
    poll, tick = node.poll, node.tick
    while True:
        try:
            if not app_due_s:
                app_due_s = -1
                try:
                    _start_app(node, config)
                finally:
                    print("ncee node", node.id, "running")
            while app_due_s:  # with no nap, which a packet would have to wait out
                wait_ms = tick()
                if config.leaf:
                    watchdog.feed()  # silence is no fault of a leaf's, and a reset loses readings
                    wait_ms = node.sleeper.rest(node, wait_ms, our_timers)
                for _ in range(POLLS if wait_ms > 0 and not idle else 1):
                    if poll():
                        quiet_s = 0
                        break
                else:
                    if idle and wait_ms > 0:
                        idle(wait_ms)
        except OSError:
            node.count("radio_error")
        except MemoryError:
            if not _has_room():
                if app_due_s > 0:  # stopping the application was not enough
                    machine.reset()
                app_due_s = _APP_REST_S
                _stop_app(node, our_timers, sys.modules, our_modules)


def _assemble(config: "Any", router: "Router | None") -> "Any":
    import gc

    import uos
    import utime
    import xbee

    gc.collect()  # so that what lasts fills the gaps that loading left
    if config.downlink:
        from node_firmware import generation

        booted = generation.load(config)
    clock = utime
    if config.leaf:
        from node_firmware.leaf import Sleeper

        clock = Sleeper(xbee, utime)
    scheme = schemes.load(config.kind)
    node = Node(config, scheme, xbee, clock, uos.urandom, router, True)  # type: Any
    if config.leaf:
        node.sleeper, node.stay_awake = clock, clock.stay_awake
    if config.bench:
        from node_firmware.probe import Prober

        node.on_other = Prober(config, node.transmit, utime, uos.urandom).obey
    if config.downlink:
        from node_firmware import downlink

        downlink.start(node, config, clock, booted)
    return node


def _start_app(node: Node, config: "Any") -> None:
    import gc

    gc.collect()
    try:
        __import__(config.app if config.downlink else "ncee_app").setup(node)
    except (Exception, SystemExit) as error:
        node.app_failed(error)


def _has_room() -> bool:
    """For a full queue of packets."""
    try:
        return bool([bytearray(128) for _ in range(8)])
    except MemoryError:
        return False


def _stop_app(node: Node, our_timers: int, modules: "dict[str, Any]", ours: "list[str]") -> None:
    """Let go of all that it holds. Nothing is allocated until then."""
    node.handler = None
    while len(node.timers) > our_timers:
        node.timers.pop()
    for _ in range(len(modules)):
        for name in modules:
            if name not in ours:
                del modules[name]
                break
    if _has_room():
        node.app_failed("out of heap")
