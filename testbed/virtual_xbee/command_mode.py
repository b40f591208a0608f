"""What a radio does about typed text: the escape sequence, AT commands, the bootloader's menu."""

import re
import time
from typing import Protocol

from rsu_decoder.network.radio_setup import AtValue
from testbed.virtual_xbee.file_commands import FileCommands
from testbed.virtual_xbee.parameters import BadValueError, Model, Parameters, UnknownCommandError
from testbed.virtual_xbee.uart import Uart

_MAX_LINE_BYTES = 300  # ATFS with the longest path
_BOOTLOADER_BAUD = 115200
_MENU = b"\r\nGecko Bootloader v1.8.1\r\n1. upload gbl\r\n2. run\r\n3. ebl info\r\nBL > "


class Commanded(Protocol):
    model: Model
    parameters: Parameters
    uart: Uart
    file_commands: FileCommands
    is_commanded: bool
    """In command mode, or on the way into it. A radio does not sleep meanwhile."""

    def command(self, name: str, value: AtValue | None) -> AtValue | None: ...

    def apply(self) -> None: ...


def read_data(radio: Commanded) -> bytes | None:
    """The next bytes from the host; None when they were the escape sequence."""
    uart, parameters = radio.uart, radio.parameters
    radio.is_commanded = False
    quiet_since = uart.last_byte_at
    data = uart.read()
    guard_s, sequence = parameters["GT"] / 1000, bytes((parameters["CC"],)) * 3
    if uart.last_byte_at - quiet_since < guard_s:
        return data
    while sequence.startswith(data):
        radio.is_commanded = True
        more = uart.read(guard_s)
        if not more:
            return None if data == sequence else data
        data += more
    return data


def serve_commands(radio: Commanded) -> None:
    """Until ATCN, or until the host has sent no command for CT."""
    uart = radio.uart
    uart.write(b"OK\r")
    while (line := _read_line(uart, radio.parameters["CT"] / 10)) is not None:
        if line[:4].upper() == "ATFS" and radio.model.has_python:
            uart.write(radio.file_commands.run(line[4:]).encode() + b"\r")
            continue
        for command in line[2:].split(",") if line[:2].upper() == "AT" else ["??"]:
            name = command.strip().upper()
            uart.write(_reply(radio, command.lstrip()).encode() + b"\r")
            if name == "CN":
                return
            if name == "AC":  # after the reply, which goes at the old baud rate
                radio.apply()


def serve_bootloader(uart: Uart) -> None:
    """Where AT%P leads, until the host chooses to run the firmware. It takes no upload."""
    uart.baud = _BOOTLOADER_BAUD
    uart.write(_MENU)
    while (key := uart.read(limit=1)) != b"2":
        if key in b"\r\n":
            uart.write(_MENU)


def _read_line(uart: Uart, timeout_s: float) -> str | None:
    deadline = time.monotonic() + timeout_s
    line = b""
    while data := uart.read(deadline - time.monotonic()):
        part, ended, rest = data.partition(b"\r")
        line = (line + part)[:_MAX_LINE_BYTES]
        uart.unread(rest)
        if ended and line.strip():
            return line.decode("latin-1").strip()
    return None


def _reply(radio: Commanded, command: str) -> str:
    name, text = command[:2].upper(), command[2:].strip()
    if name in ("", "AC", "CN"):
        return "ERROR" if text else "OK"
    try:
        value: AtValue | None = text or None
        if text and name != "PY" and not radio.parameters.is_text(name):
            if not re.fullmatch(r"(0x)?[0-9a-f]+", text, re.IGNORECASE):
                raise BadValueError(name)
            value = int(text, 16)
        answer = radio.command(name, value)
    except (UnknownCommandError, BadValueError):
        return "ERROR"
    return "OK" if answer is None else f"{answer:X}" if isinstance(answer, int) else str(answer)
