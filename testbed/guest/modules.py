"""The modules that an XBee 3 gives a program, built on a board that stands for its hardware.

The board is a simulated node itself, or in a child interpreter the pipe to one.
"""

import io

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_TICKS = (1 << 30) - 1
_HALF_TICKS = 1 << 29
_SHORT = b"\0\0\0\0\0\0"
_MAX_PIECE_BYTES = 65535  # the pipe's lengths have two bytes


class XBeeModule:
    ADDR_BROADCAST = b"\0\0\0\0\0\0\xff\xff"
    RTC_WAKE, PIN_WAKE = 0, 1

    def __init__(self, board: "Any") -> None:
        self._board = board

    def transmit(self, dest: "Any", payload: "Any", *, tx_options: int = 0) -> None:
        if isinstance(dest, int):
            dest = dest.to_bytes(8, "big")
        if not isinstance(dest, (bytes, bytearray)) or len(dest) != 8:
            raise TypeError("invalid address")
        data = payload.encode() if isinstance(payload, str) else b"" + payload
        self._board.transmit(b"" + dest, data, tx_options)

    def receive(self) -> "dict[str, Any] | None":
        frame = self._board.receive()
        if frame is None:
            return None
        sender = frame[0]
        is_short = sender.startswith(_SHORT)
        return {
            "sender_nwk": sender[6] << 8 | sender[7] if is_short else 0xFFFE,
            "sender_eui64": None if is_short else sender,
            "source_ep": 0xE8,
            "dest_ep": 0xE8,
            "cluster": 0x11,
            "profile": 0xC105,
            "broadcast": frame[2],
            "payload": frame[1],
        }

    def atcmd(self, cmd: str, value: "Any" = None) -> "Any":
        return self._board.atcmd(cmd, bytes(value) if isinstance(value, bytearray) else value)

    def XBee(self) -> "Device":
        return Device(self)


class Device:
    """What `xbee.XBee()` gives."""

    def __init__(self, module: XBeeModule) -> None:
        self._board, self.atcmd = module._board, module.atcmd

    def sleep_now(self, timeout_ms: "int | None", pin_wake: bool = False) -> "Any":
        return self._board.sleep_now(timeout_ms, pin_wake)

    def wake_reason(self) -> "Any":
        return self._board.wake_reason()


class Time:
    def __init__(self, board: "Any") -> None:
        self.ticks_ms, self.ticks_us, self.sleep_us = board.ticks_ms, board.ticks_us, board.sleep

    def ticks_add(self, ticks: int, delta: int) -> int:
        return (ticks + delta) & _TICKS

    def ticks_diff(self, later: int, earlier: int) -> int:
        ahead = later - earlier
        if -_HALF_TICKS <= ahead < _HALF_TICKS:  # the simulator's most frequent call, so kept short
            return ahead
        return ((ahead + _HALF_TICKS) & _TICKS) - _HALF_TICKS

    def sleep_ms(self, ms: int) -> None:
        self.sleep_us(ms * 1000)

    def sleep(self, seconds: float) -> None:
        self.sleep_us(int(seconds * 1000000))


class Machine:
    SOFT_RESET, HARD_RESET, WDT_RESET, PWRON_RESET = 0, 1, 2, 3

    def __init__(self, board: "Any", peripherals: "Any") -> None:
        self._board, self._peripherals = board, peripherals
        self._classes = None  # type: Any

    def reset(self) -> None:
        self._board.atcmd("FR", None)
        self._board.sleep(60000000)

    def reset_cause(self) -> "Any":
        return self._board.reset_cause()

    def WDT(self, id: int = 0, timeout: int = 60000, response: int = SOFT_RESET) -> "WatchdogTimer":
        self._board.start_watchdog(timeout, response == self.HARD_RESET)
        return WatchdogTimer(self._board)

    def __getattr__(self, name: str) -> "Any":
        """Pin, ADC and I2C. They are made on first use, which spares most programs the heap."""
        if name not in ("Pin", "ADC", "I2C"):
            raise AttributeError("'module' object has no attribute '%s'" % name)
        if not self._classes:
            self._classes = self._peripherals.machine_classes(self._board.peripheral)
        return self._classes[name]


class WatchdogTimer:
    def __init__(self, board: "Any") -> None:
        self.feed = board.feed_watchdog


class Os:
    def __init__(self, board: "Any", files: "Any") -> None:
        self._board, self._files = board, files

    def urandom(self, size: int) -> "Any":
        if size > _MAX_PIECE_BYTES:
            raise MemoryError
        return self._board.urandom(size)

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._files, name)


class MicroPython:
    def __init__(self, board: "Any", real: "Any") -> None:
        self.kbd_intr, self._real = board.set_interrupt_key, real

    def const(self, value: int) -> int:
        return value

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._real, name)


class SerialStream:
    _unread = b""

    def __init__(self, board: "Any") -> None:
        self._board, self.buffer = board, self

    def read(self, size: int = -1) -> "bytes | None":
        data = self._unread + self._board.uart_read()  # type: bytes
        size = len(data) if size < 0 else size
        self._unread = data[size:]
        return data[:size] or None

    def write(self, data: "Any") -> None:
        data = data.replace("\n", "\r\n").encode() if isinstance(data, str) else bytes(data)
        for at in range(0, len(data), _MAX_PIECE_BYTES):
            self._board.uart_write(data[at : at + _MAX_PIECE_BYTES])

    def print(self, *values: "Any", sep: str = " ", end: str = "\n") -> None:
        self.write(sep.join(map(str, values)) + end)


class Sys:
    def __init__(self, uart: SerialStream, real: "Any") -> None:
        self.stdin = self.stdout = self.stderr = uart
        self._real = real

    def print_exception(self, error: "Any", file: "Any" = None) -> None:
        if hasattr(self._real, "print_exception"):
            stream = io.StringIO()
            self._real.print_exception(error, stream)
            text = stream.getvalue()
        else:
            text = _traceback_in_cpython(error)
        (file or self.stdout).write(text)

    def __getattr__(self, name: str) -> "Any":
        return getattr(self._real, name)


def _traceback_in_cpython(error: "Any") -> str:
    """In MicroPython's form."""
    text, entry = "Traceback (most recent call last):\n", error.__traceback__
    while entry:
        code = entry.tb_frame.f_code
        text += '  File "%s", line %d, in %s\n' % (code.co_filename, entry.tb_lineno, code.co_name)
        entry = entry.tb_next
    if isinstance(error, SyntaxError):
        text += '  File "%s", line %d\n' % (error.filename, error.lineno or 0)
        return "%sSyntaxError: %s\n" % (text, error.msg)
    return "%s%s: %s\n" % (text, type(error).__name__, error)


def build(
    board: "Any", peripherals: "Any", sys: "Any", micropython: "Any"
) -> "tuple[dict[str, Any], dict[str, Any]]":
    """The modules and the built-ins, by name. The last two arguments are the interpreter's own."""
    uart, files = SerialStream(board), peripherals.Files(board.peripheral)
    time, os, sys = Time(board), Os(board, files), Sys(uart, sys)
    machine = Machine(board, peripherals)
    modules = {
        "xbee": XBeeModule(board),
        "machine": machine, "umachine": machine,
        "micropython": MicroPython(board, micropython),
        "utime": time, "time": time, "uos": os, "os": os, "usys": sys, "sys": sys,
        "_board": board,  # for the simulator's driver
    }  # fmt: skip
    return modules, {"print": uart.print, "open": files.open}
