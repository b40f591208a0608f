"""Gives a child interpreter the modules of an XBee 3, then runs the code that the host sends.

Each hardware call is a request on standard output and a reply on standard input; the other end is
testbed/interpreters/child.py. Every reply carries the time, so reading the clock needs no request.
"""

import builtins
import gc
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
_IDLE_POLLS = 32
_MAX_STILL_READS = 1000
_read, _write = sys.stdin.buffer.read, sys.stdout.buffer.write
_flush = getattr(sys.stdout.buffer, "flush", None) if sys.implementation.name == "cpython" else None
_real_us = getattr(time, "ticks_us", None) or (lambda: time.perf_counter_ns() // 1000)
_metered = sys.argv[2] == "metered"


class Pipe:
    """The host's Board. The frequent calls have a letter each, and the others cross as text."""

    def __init__(self) -> None:
        self._ms = self._us = self._clock_reads = 0
        self._resumed_us = _real_us()
        self._polls_to_skip = 0  # a request for each empty poll would keep the host busy
        self._is_quiet = False  # the host has said that the next poll would find nothing
        self._unsent = b""

    def ticks_ms(self) -> int:
        self._polls_to_skip = 0  # a round of polls is over
        return (self._since_reply_us() // 1000 + self._ms) & _TICKS

    def ticks_us(self) -> int:
        return (self._since_reply_us() + self._us) & _TICKS

    def receive(self) -> "tuple[bytes, bytes, bool] | None":
        if self._is_quiet or self._polls_to_skip:
            self._is_quiet, self._polls_to_skip = False, max(0, self._polls_to_skip - 1)
            return None
        reply = self.request("R")
        if not reply:
            self._polls_to_skip = _IDLE_POLLS
            return None
        return reply[1:9], reply[9:], bool(reply[0])

    def transmit(self, dest: bytes, payload: bytes, tx_options: int) -> None:
        self.request("T", bytes((tx_options,)) + dest + payload)

    def idle(self, wait_ms: int) -> "Any":
        return _value(self.request("D", str(wait_ms).encode()))

    def urandom(self, size: int) -> bytes:
        return self.request("U", str(size).encode())

    def uart_read(self) -> bytes:
        return self.request("I")

    def uart_write(self, data: bytes) -> None:
        self.request("O", data)

    def feed_watchdog(self) -> None:
        """It has no reply. While the clock stands still, it can wait for the next request."""
        self._unsent = b"F\0\0\0\0\0\0"
        if _metered:
            self._send(b"")

    def __getattr__(self, name: str) -> "Any":
        return lambda *args: _value(self.request("C", repr((name, args)).encode()))

    def request(self, op: str, body: bytes = b"") -> bytes:
        self._polls_to_skip = self._clock_reads = 0
        self._send(struct.pack("<BIH", ord(op), self._since_reply_us(), len(body)) + body)
        head = _read(13)
        if len(head) < 13:
            raise SystemExit
        status, self._is_quiet, self._ms, self._us, size = struct.unpack("<HBIIH", head)
        reply = _read(size) if size else b""
        self._resumed_us = _real_us()
        if status == 1:
            raise ValueError(reply.decode())
        if status == 2:
            raise KeyboardInterrupt
        if status == 3:
            raise KeyError(reply.decode())
        if status:
            raise OSError(status)
        return reply

    def _send(self, data: bytes) -> None:
        data, self._unsent = self._unsent + data, b""
        try:
            _write(data)
            if _flush:
                _flush()
        except OSError:  # the host has gone, which code that survives radio errors must not outlive
            raise SystemExit

    def _since_reply_us(self) -> int:
        if _metered:
            return (_real_us() - self._resumed_us) & _TICKS
        self._clock_reads += 1
        if self._clock_reads > _MAX_STILL_READS:  # a program that waits by watching the clock
            self.sleep(1000)
        return 0


def _value(reply: bytes) -> "Any":
    """`eval` is for the rare rest: it needs a free kilobyte, and never frees a short literal."""
    if not reply:
        return None
    kind, body = reply[:1], reply[1:]
    if kind == b"b":
        return body
    text = body.decode()
    return int(text) if kind == b"i" else text if kind == b"s" else eval(text)


class Absent:
    """A built-in or a module that a radio may lack."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __call__(self, *args: "Any", **keywords: "Any") -> None:
        raise NameError("name '%s' isn't defined on every XBee 3" % self._name)

    def __getattr__(self, name: str) -> "Any":
        raise ImportError("no module named '%s' on every XBee 3" % self._name)


def _install(board: Pipe) -> None:
    build, peripherals = __import__("modules").build, __import__("peripherals")
    del sys.modules["modules"], sys.modules["peripherals"]  # an application may use these names
    modules, functions = build(board, peripherals, sys, _micropython)
    if _micropython:  # CPython's own library needs them all
        for name in sys.argv[3].split():
            functions[name] = Absent(name)
        for name in sys.argv[4].split():
            modules[name] = Absent(name)
    sys.modules.update(modules)
    for name, function in functions.items():
        setattr(builtins, name, function)
    sys.path.pop(0)
    sys.path.insert(0, sys.argv[1] + "/lib")
    sys.path.insert(0, sys.argv[1])
    gc.collect()


def _serve() -> None:
    board = Pipe()
    _install(board)
    scope = {"__name__": "__main__"}
    answer = ""
    while True:
        source = board.request("N", answer.encode()[:_MAX_BODY_BYTES]).decode()
        try:
            if source[0] == "=":
                answer = "=" + repr(eval(source[1:], scope))
            else:
                exec(source[1:], scope)
                answer = "=None"
        except (Exception, KeyboardInterrupt) as error:
            answer = "!%s: %s" % (type(error).__name__, error)


_serve()
