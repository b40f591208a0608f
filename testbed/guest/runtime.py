"""Gives an interpreter the modules of an XBee 3, then runs the code that the host sends.

Each hardware call is a request on standard output and a reply on standard input; the other end is
testbed/interpreters/child.py. Every reply carries the time, so reading the clock needs no request.
"""

import builtins
import struct
import sys
import time

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

try:
    import micropython as _micropython
except ImportError:
    _micropython = None

_TICKS = (1 << 30) - 1
_MAX_BODY_BYTES = 65535  # a length has two bytes
_read, _write = sys.stdin.buffer.read, sys.stdout.buffer.write
_flush = getattr(sys.stdout.buffer, "flush", None) if sys.implementation.name == "cpython" else None
_real_us = getattr(time, "ticks_us", None) or (lambda: time.perf_counter_ns() // 1000)
_metered = sys.argv[2] == "metered"
_ms = _us = _resumed_us = 0
_IDLE_POLLS = 32
_polls_to_skip = 0  # a request for each empty poll would keep the host busy


def _spent_us() -> int:
    return (_real_us() - _resumed_us) & _TICKS if _metered else 0


def _call(op: str, body: bytes = b"") -> bytes:
    global _ms, _us, _resumed_us, _polls_to_skip
    _polls_to_skip = 0
    try:
        _write(struct.pack("<BIH", ord(op), _spent_us(), len(body)) + body)
        if _flush:
            _flush()
    except OSError:  # the host has gone, which code that survives radio errors must not outlive
        raise SystemExit
    head = _read(12)
    if len(head) < 12:
        raise SystemExit
    status, _ms, _us, size = struct.unpack("<HIIH", head)
    reply = _read(size) if size else b""
    _resumed_us = _real_us()
    if status == 1:
        raise ValueError(reply.decode())
    if status == 2:
        raise KeyboardInterrupt
    if status:
        raise OSError(status)
    return reply


class XBee:
    ADDR_BROADCAST = b"\0\0\0\0\0\0\xff\xff"

    def transmit(self, dest: "Any", payload: "Any", *, tx_options: int = 0) -> None:
        if isinstance(dest, int):
            dest = struct.pack(">Q", dest)
        if not isinstance(dest, (bytes, bytearray)) or len(dest) != 8:
            raise TypeError("invalid address")
        data = payload.encode() if isinstance(payload, str) else b"" + payload
        _call("T", bytes((tx_options,)) + dest + data)

    def receive(self) -> "dict[str, Any] | None":
        global _polls_to_skip
        if _polls_to_skip:
            _polls_to_skip -= 1
            return None
        reply = _call("R")
        if not reply:
            _polls_to_skip = _IDLE_POLLS
            return None
        is_short = reply.startswith(b"\0\0\0\0\0\0", 1)
        return {
            "sender_nwk": reply[7] << 8 | reply[8] if is_short else 0xFFFE,
            "sender_eui64": None if is_short else reply[1:9],
            "source_ep": 0xE8,
            "dest_ep": 0xE8,
            "cluster": 0x11,
            "profile": 0xC105,
            "broadcast": bool(reply[0]),
            "payload": reply[9:],
        }

    def atcmd(self, cmd: str, value: "Any" = None) -> "Any":
        value = bytes(value) if isinstance(value, bytearray) else value
        return eval(_call("A", repr((cmd, value)).encode()).decode())


class Time:
    def ticks_ms(self) -> int:
        global _polls_to_skip
        _polls_to_skip = 0  # a round of polls is over
        return (_ms + _spent_us() // 1000) & _TICKS

    def ticks_us(self) -> int:
        return (_us + _spent_us()) & _TICKS

    def ticks_add(self, ticks: int, delta: int) -> int:
        return (ticks + delta) & _TICKS

    def ticks_diff(self, later: int, earlier: int) -> int:
        return ((later - earlier + (1 << 29)) & _TICKS) - (1 << 29)

    def sleep_us(self, us: int) -> None:
        _call("S", str(us).encode())

    def sleep_ms(self, ms: int) -> None:
        self.sleep_us(ms * 1000)

    def sleep(self, seconds: float) -> None:
        self.sleep_us(int(seconds * 1000000))


class Machine:
    SOFT_RESET = 0
    HARD_RESET = 1

    def reset(self) -> None:
        _call("A", b"('FR', None)")
        Time().sleep(60)

    class WDT:
        def __init__(self, id: int = 0, timeout: int = 60000, response: int = 0) -> None:
            _call("W", repr((timeout, response == Machine.HARD_RESET)).encode())

        def feed(self) -> None:
            _call("F")


class MicroPython:
    def const(self, value: int) -> int:
        return value

    def kbd_intr(self, key: int) -> None:
        _call("K", str(key).encode())

    def __getattr__(self, name: str) -> "Any":
        return getattr(_micropython, name)


class Absent:
    """A built-in or a module that a radio may lack."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *args: "Any", **keywords: "Any") -> None:
        raise NameError("name '%s' isn't defined on every XBee 3" % self._name)

    def __getattr__(self, name: str) -> "Any":
        raise ImportError("no module named '%s' on every XBee 3" % self._name)


class Os:
    def urandom(self, size: int) -> bytes:
        if size > _MAX_BODY_BYTES:
            raise MemoryError
        return _call("U", str(size).encode())


class Uart:
    _unread = b""

    @property
    def buffer(self) -> "Uart":
        return self

    def read(self, size: int = -1) -> "bytes | None":
        data = self._unread + _call("I")
        size = len(data) if size < 0 else size
        self._unread = data[size:]
        return data[:size] or None

    def write(self, data: "Any") -> None:
        data = data.replace("\n", "\r\n").encode() if isinstance(data, str) else bytes(data)
        for at in range(0, len(data), _MAX_BODY_BYTES):
            _call("O", data[at : at + _MAX_BODY_BYTES])


class Sys:
    stdin = stdout = stderr = Uart()

    def __getattr__(self, name: str) -> "Any":
        return getattr(sys, name)


def _print(*values: "Any", sep: str = " ", end: str = "\n") -> None:
    Sys.stdout.write(sep.join(map(str, values)) + end)


def _serve() -> None:
    modules = {"xbee": XBee(), "utime": Time(), "machine": Machine(), "uos": Os()}  # type: Any
    modules.update(time=modules["utime"], os=modules["uos"], sys=Sys(), usys=Sys())
    modules["micropython"] = MicroPython()
    if _micropython:  # CPython's own library needs them all
        for name in sys.argv[3].split():
            setattr(builtins, name, Absent(name))
        for name in sys.argv[4].split():
            modules[name] = Absent(name)
    sys.modules.update(modules)
    builtins.print = _print  # type: ignore[assignment]
    sys.path.pop(0)
    sys.path.insert(0, sys.argv[1] + "/lib")
    sys.path.insert(0, sys.argv[1])
    scope = {"__name__": "__main__"}
    answer = ""
    while True:
        source = _call("N", answer.encode()[:_MAX_BODY_BYTES]).decode()
        try:
            if source[0] == "=":
                answer = "=" + repr(eval(source[1:], scope))
            else:
                exec(source[1:], scope)
                answer = "=None"
        except (Exception, KeyboardInterrupt) as error:
            answer = "!%s: %s" % (type(error).__name__, error)


_serve()
