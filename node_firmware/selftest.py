"""What `ncee doctor` runs on a node, through its REPL. Never installed.

Each function is sent alone, to spare the heap, so each does its own imports. None returns a secret.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from node_firmware.interfaces import Config


def config_values(names: "tuple[str, ...]") -> "list[Any]":
    import ncee_config

    return [getattr(ncee_config, name, None) for name in names]


def heap() -> "tuple[int, int] | None":
    """Bytes free and in use."""
    import gc

    module = gc  # type: Any
    module.collect()
    return (module.mem_free(), module.mem_alloc()) if hasattr(module, "mem_free") else None


def forget_firmware() -> None:
    """Once up, it has deleted its boot code, so it must be loaded afresh."""
    import gc
    import sys

    for name in list(sys.modules):
        if name.split(".")[0] in ("node_firmware", "ncee_app", "main"):
            module = sys.modules.pop(name)
            for attribute in dir(module):  # a stale pointer to one function would keep them all
                if attribute[0] != "_":
                    setattr(module, attribute, None)
    for name in list(globals()):
        if name[0] != "_":
            del globals()[name]
    gc.collect()


def digest(data: bytes) -> "bytes | None":
    for name in ("uhashlib", "hashlib"):  # as the firmware tries them
        try:
            return bytes(__import__(name).sha256(data).digest())
        except (ImportError, AttributeError):
            pass
    return None


def timer_step_us() -> "int | None":
    import utime

    steps = []  # type: list[int]
    last = utime.ticks_us()
    for _ in range(10000):
        now = utime.ticks_us()
        if now != last:
            steps.append(utime.ticks_diff(now, last))
            if len(steps) == 20:
                break
        last = now
    return min(steps) if steps else None


def workload_us() -> int:
    """Times a fixed mix of what a relay does: calls, look-ups, and sums of bytes."""
    import utime

    frame, out = {"payload": bytes(32)}, bytearray(32)

    def step(packet: bytes, at: int) -> None:
        out[at] = (packet[at] ^ out[-1]) + len(packet) & 255

    start = utime.ticks_us()
    for count in range(500):
        packet = frame["payload"]
        if packet.startswith(b"\0"):
            step(packet, count & 31)
    return int(utime.ticks_diff(utime.ticks_us(), start))


def random_bytes_differ() -> bool:
    import uos

    return bool(uos.urandom(8) != uos.urandom(8))


def embed_every_hop(config: "Config") -> bytes:
    from node_firmware import schemes

    scheme = schemes.load(config.kind)
    packet = bytearray(range(10))
    steps = scheme.steps(config)
    for hops in range(config.max_hops):
        step = steps[hops]
        packet += bytes(scheme.field_bytes(config, hops + 1) - scheme.field_bytes(config, hops))
        packet[9] = hops + 1
        if step:
            step(packet, scheme.edge(config, hops))
    return bytes(packet)


def send_to_nobody(tx_options: int) -> "tuple[str | None, int, int | None, bool]":
    """Any error; the microseconds of the call; those until EA or EC moved; whether EAGAIN came."""
    import utime
    import xbee

    def failures() -> int:
        try:
            return int(xbee.atcmd("EA") + xbee.atcmd("EC"))
        except KeyError:
            return 0

    def send() -> "Any":
        try:
            xbee.transmit(b"\x00\x13\xa2\0\0\0\0\0", b"\0", tx_options=tx_options)
        except OSError as error:
            return error

    utime.sleep_ms(150)  # for what the firmware sent last
    before, start = failures(), utime.ticks_us()
    error = send()
    call_us = spent_us = utime.ticks_diff(utime.ticks_us(), start)
    while failures() == before and spent_us < call_us + 200000:
        utime.sleep_ms(1)
        spent_us = utime.ticks_diff(utime.ticks_us(), start)
    counted_us = None if failures() == before else spent_us
    has_eagain = False
    for _ in range(12):
        refusal = send()
        if refusal is not None and refusal.args[0] == 7011:
            has_eagain = True
            break
    utime.sleep_ms(150)
    return error and str(error), call_us, counted_us, has_eagain


def is_answered(ask: bytes, tx_options: int) -> bool:
    """Whether a neighbour answers a request for a parent."""
    import utime
    import xbee

    while xbee.receive():
        pass
    for count in range(40):
        if count % 20 == 0:
            xbee.transmit(xbee.ADDR_BROADCAST, ask, tx_options=tx_options)
        utime.sleep_ms(10)
        frame = xbee.receive()
        if frame and not frame["broadcast"] and frame["payload"][1:3] == ask[1:3]:
            return True
    return False


def apply_setting(name: str, value: "Any") -> "Any":
    """Until the next reset. Returns what it was."""
    import xbee

    before = None if name == "KY" else xbee.atcmd(name)
    xbee.atcmd(name, value)
    xbee.atcmd("AC")
    return before


def sleep(duration_ms: int, pin_wake: bool) -> "tuple[int, int]":
    """What `sleep_now` returned, and how far `ticks_ms` moved meanwhile."""
    import utime
    import xbee

    start = utime.ticks_ms()
    slept_ms = xbee.XBee().sleep_now(duration_ms, pin_wake)
    return slept_ms, utime.ticks_diff(utime.ticks_ms(), start)


def reset_cause() -> "tuple[int, int]":
    """That of the last reset, and what a watchdog's would be."""
    import machine

    return machine.reset_cause(), machine.WDT_RESET


def write_files(name: str) -> "str | None":
    """Does with files what a push does, and deletes them. Returns what went wrong."""
    import uos

    names, fault = (name, name + "0"), None

    def remove_them() -> None:
        for left in names:
            if left in uos.listdir():
                uos.remove(left)

    remove_them()  # a test that was cut off may have left them
    try:
        with open(names[0], "wb") as file:
            for _ in range(40):  # in small pieces, and across a unit of flash
                file.write(bytes(range(64)))
        open(names[1], "wb").close()
        with open(names[0], "rb") as written:
            for count in range(41):
                if written.read(64) != bytes(range(64 * (count < 40))):
                    fault = "a file does not read back as it was written"
        if names[1] not in [entry[0] for entry in uos.ilistdir("/flash")]:
            fault = "an empty file is not listed"
    finally:
        remove_them()
    return fault


def listen(network: int, limit_ms: int) -> "tuple[int, bool | None]":
    """Foreign packets heard before one of ours, and whether that had a 64-bit sender."""
    import utime
    import xbee

    foreign = 0
    start = utime.ticks_ms()
    while utime.ticks_diff(utime.ticks_ms(), start) < limit_ms:
        frame = xbee.receive()
        if frame is None:
            utime.sleep_ms(20)
        elif frame["payload"][1:3] == bytes((network >> 8, network & 255)):
            return foreign, bool(frame["sender_eui64"])
        else:
            foreign += 1
    return foreign, None


def read_uart() -> None:
    import sys

    sys.stdin.buffer.read()
