"""One virtual XBee 3.

Its own thread owns the UART, the modes and every reset; MicroPython runs in another. A reset is
asked for by setting a time, and happens as an exception out of whatever read the UART is in.
"""

import math
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from rsu_decoder.network.radio_setup import AtValue
from rsu_decoder.serial_api.framer import Framer
from testbed.air import Frame, Outcome, Radio, virtual_address
from testbed.peripherals.calls import Peripherals
from testbed.peripherals.file_system import ROOT, FileSystem, PowerCut
from testbed.peripherals.wiring import Wiring
from testbed.virtual_xbee.adapter import LOW_LATENCY, Adapter
from testbed.virtual_xbee.api_frames import frame, receive_frame
from testbed.virtual_xbee.api_mode import at_result, serve_frame
from testbed.virtual_xbee.board import (
    HARD_RESET,
    POWER_ON,
    SOFT_RESET,
    WATCHDOG_RESET,
    RealTimeBoard,
)
from testbed.virtual_xbee.command_mode import read_data, serve_bootloader, serve_commands
from testbed.virtual_xbee.ether import Ether
from testbed.virtual_xbee.file_commands import FileCommands
from testbed.virtual_xbee.parameters import BadValueError, Model, Parameters
from testbed.virtual_xbee.python import Python, version_of
from testbed.virtual_xbee.uart import Uart

_TRANSPARENT, _API, _ESCAPED_API, _REPL = 0, 1, 2, 4
_MODEM_STATUS = 0x8A
RESET_DELAY_S = 0.1  # from ATFR's reply, by Digi's guide
_HELD_BYTES = 2048  # output kept while the UART is in command mode
_PACKET_GAP_CHARS = 3  # the silence that ends a packet in transparent mode
_LISTENING_MODES = (0, 6)  # of SM; in the others this radio is simply deaf
_DTR_PULSES_S, _DTR_PERIOD_S = 3.0, 0.03


class _Reset(BaseException):
    pass


class VirtualRadio:
    """A context manager. `saved` and `files` are what it holds before it is switched on.

    On Digi's boards, a host wakes a radio by pulsing DTR, which is wired to DIO8. A pty has no such
    line, so with `has_dtr` any byte from the host stands for some seconds of those pulses.
    """

    def __init__(
        self,
        ether: Ether,
        number: int,
        *,
        micropython: str | None,
        model: Model = Model(),  # noqa: B008 (frozen)
        address: bytes | None = None,
        saved: Mapping[str, AtValue] | None = None,
        files: Mapping[str, bytes] | None = None,
        adapter: Adapter | None = LOW_LATENCY,
        idle_nap_s: float = 0.04,
        wiring: Wiring | None = None,
        has_dtr: bool = True,
    ) -> None:
        self.number = number
        self.address = address or virtual_address(number)
        self.model = model
        self.bundle: str | None = None
        """Code stored outside the file system, which starts in place of main.py."""
        self.host_has_spoken = threading.Event()
        self.is_asleep = self.is_commanded = False
        self.on_print: Callable[[bytes], object] = len
        """Given all that its program prints."""
        self.board = RealTimeBoard(self, idle_nap_s)
        with ether.held():
            self._radio = Radio(ether.air, number, self.address, self.hear, model.family)
            self._radio.switch(False)
            self.parameters = Parameters(model, self.address, saved or {}, self._radio)
        self.uart = Uart(self._tick, self.parameters.baud, adapter, number)
        self.uart.is_listening = self._notice_host
        self.port = self.uart.port
        self._folder = tempfile.TemporaryDirectory(prefix="ncee-radio-")
        self.storage = FileSystem(files, Path(self._folder.name), number)
        self.peripherals = Peripherals(self.storage, wiring or Wiring(), self._now_s)
        self.file_commands = FileCommands(self.storage, self.uart)
        self._made_at = time.monotonic()
        self._has_dtr, self._dtr_pulses_until = has_dtr, -math.inf
        ether.serve_remote[number] = self.serve_remote
        self._ether = ether
        self._micropython = micropython
        self._version = f"{model.python or version_of(micropython)}; virtual XBee 3"
        self._idle_nap_s = idle_nap_s
        self._python: Python | None = None
        self._held: bytes | None = None
        self._output_lock = threading.Lock()
        self._reset_at = math.inf
        self._reset_cause = POWER_ON
        self._wants_bootloader = self._is_closing = False
        self._is_up = threading.Event()
        self._thread = threading.Thread(target=self._live, daemon=True)

    def __enter__(self) -> "VirtualRadio":
        self._thread.start()
        self._is_up.wait()
        return self

    def __exit__(self, *_: object) -> None:
        self.switch_off()
        self._thread.join()
        self.uart.close()
        self._folder.cleanup()

    def switch_off(self) -> None:
        """Returns at once, so that many radios can stop together."""
        self._is_closing = True

    def reset(self, delay_s: float = 0) -> None:
        self._reset_cause, self._reset_at = HARD_RESET, time.monotonic() + delay_s

    def pulse_wake_pin(self) -> None:
        if self.parameters["D8"]:
            self.board.pulse_wake_pin()

    def hear(self, packet: Frame) -> None:
        parameters = self.parameters
        mode = parameters["AP"]
        if mode in (_API, _ESCAPED_API):
            self._output(
                receive_frame(
                    packet.sender,
                    packet.payload,
                    packet.rssi_dbm,
                    ao=parameters["AO"],
                    escaped=mode == _ESCAPED_API,
                    broadcast=packet.broadcast,
                )
            )
        elif mode == _TRANSPARENT:
            self._output(packet.payload)
        if mode == _REPL or parameters["PS"]:
            self.board.deliver(packet)

    def transmit(self, destination: bytes, payload: bytes, options: int = 0) -> Outcome:
        """For the host. It takes its time on air."""
        with self._ether.held():
            send = self._radio.send(destination, payload, options)
            self._ether.wait(send)
        return send.outcome or "abandoned"

    def transmit_for_program(self, destination: bytes, payload: bytes, options: int) -> None:
        with self._ether.held():
            self._radio.transmit(destination, payload, options, self._ether.wait)

    def print(self, data: bytes) -> None:
        self.on_print(data)
        if self.parameters["AP"] == _REPL:
            self._output(data)

    def apply(self) -> None:
        mode = self.parameters["AP"]
        with self._ether.held():
            self.parameters.apply()
            self._switch_receiver()
        self._show_mode(mode)

    def serve_remote(self, name: str, value: bytes) -> bytes | None:
        """The status and value for another radio's AT command; None if this one is locked."""
        if self.parameters.refuses_remote:
            return None
        result = at_result(self, name, value)
        self.apply()
        return result

    def ask_remote(self, destination: bytes, name: str, value: bytes) -> bytes | None:
        """As `serve_remote` there. Raises OSError when no radio with our link key answers."""
        with self._ether.held():
            peer = self._radio.peer(destination)
        if not peer:
            raise OSError("no answer")
        return self._ether.serve_remote[peer.number](name, value)

    def command(self, name: str, value: AtValue | None) -> AtValue | None:
        """One AT command, whether from command mode, a frame or MicroPython."""
        actions = {
            "AC": self.apply,
            "FR": lambda: self.reset(RESET_DELAY_S),
            "%P": self._enter_bootloader,
        }
        if name in actions:
            actions[name]()
        elif name == "PY" and self.model.has_python:
            return self._python_command(value.decode("latin-1") if type(value) is bytes else value)
        else:
            return self.parameters.command(name, value)
        return None

    def atcmd(self, command: str, value: Any) -> Any:
        if str(command).upper() in ("AC", "FR"):
            return self.command(command.upper(), None)
        with self._ether.held():  # so that EA and EC count all that has failed by now
            return self.parameters.atcmd(command, value)

    def fall_asleep(self) -> bool:
        """False while it has work to finish first."""
        with self._ether.held():
            self.is_asleep = not (self.is_commanded or self._radio.is_sending)
            self._switch_receiver()
        return self.is_asleep

    def wake_up(self) -> None:
        with self._ether.held():
            self.is_asleep = False
            self._switch_receiver()

    def seconds_to_pin_wake(self) -> float:
        """0 while DIO8 is low: Digi's stubs say that the radio does not sleep then."""
        if not self.parameters["D8"]:
            return math.inf
        if not self.peripherals.can_sleep:
            return 0
        if time.monotonic() < self._dtr_pulses_until:
            return _DTR_PERIOD_S
        return self.peripherals.next_wake_s() - self._now_s()

    def _now_s(self) -> float:
        return time.monotonic() - self._made_at

    def _notice_host(self) -> bool:
        was_asleep = self.is_asleep
        if self._has_dtr:
            self._dtr_pulses_until = time.monotonic() + _DTR_PULSES_S
            self.pulse_wake_pin()
        return not was_asleep

    def _switch_receiver(self) -> None:
        self._radio.switch(not self.is_asleep and self.parameters["SM"] in _LISTENING_MODES)

    def _python_command(self, letter: AtValue | None) -> str | None:
        match str(letter).upper():
            case "V":
                return self._version
            case "B":
                code = (self.bundle or "").encode()
                size = f"bytecode: {len(code)} bytes (hash=0x{zlib.crc32(code):08X})"
                return size + "\rcompiled: 2000-01-01T00:00:00"
            case "^":
                self.board.interrupt()
            case "E" if self._python:
                self.bundle = None
                self._python.wants_reboot = True
            case _:
                raise BadValueError("PY")
        return None

    def _enter_bootloader(self) -> None:
        self._wants_bootloader = True
        self.reset(RESET_DELAY_S)

    def _live(self) -> None:
        while not self._is_closing:
            self._reset_at = math.inf
            self.board = RealTimeBoard(self, self._idle_nap_s, self._reset_cause)
            try:
                if self._wants_bootloader:
                    self._wants_bootloader, self._held = False, bytes(_HELD_BYTES)
                    serve_bootloader(self.uart)
                self._boot()
                self._serve()
            except (_Reset, PowerCut):
                self.uart.discard_input()
            finally:
                self._is_up.set()
                self._stop_python()
                with self._ether.held():
                    self._radio.switch(False)

    def _boot(self) -> None:
        mode = self.parameters["AP"]
        with self._ether.held():
            self.parameters.restart()
            self._switch_receiver()
        self.file_commands.directory = ROOT
        self.peripherals.restart()
        self._held, self.uart.has_gaps = None, False
        self._show_mode(mode)
        if (mode := self.parameters["AP"]) in (_API, _ESCAPED_API):
            status = bytes((_MODEM_STATUS, self._reset_cause == WATCHDOG_RESET))
            self.uart.write(frame(status, escaped=mode == _ESCAPED_API))
        if self.model.has_python:
            self._start_python()
        self._is_up.set()

    def _show_mode(self, earlier: int) -> None:
        self.uart.baud = self.parameters.baud
        if self.parameters["AP"] == _REPL != earlier:
            self._output(b"\r\n>>> ")  # whether or not a program is about to start

    def _serve(self) -> None:
        framer = Framer()
        while True:
            data = read_data(self)
            self.host_has_spoken.set()
            mode = self.parameters["AP"]
            if data is None:
                self._serve_command_mode()
            elif mode == _REPL:
                self.board.type_in(data)
            elif mode == _TRANSPARENT:
                self._send_transparently(data)
            else:
                framer.api_mode = 2 if mode == _ESCAPED_API else 1
                for body in framer.feed(data) + framer.settle():
                    serve_frame(self, body)

    def _serve_command_mode(self) -> None:
        with self._output_lock:
            self._held = b""
        self.uart.has_gaps = True
        serve_commands(self)
        self.uart.has_gaps = False
        self.apply()
        with self._output_lock:
            self.uart.write(self._held)
            self._held = None

    def _send_transparently(self, data: bytes) -> None:
        parameters = self.parameters
        size = parameters.max_payload
        data += self.uart.read_exactly(size - len(data), _PACKET_GAP_CHARS * 10 / self.uart.baud)
        self.uart.unread(data[size:])
        self.transmit((parameters["DH"] << 32 | parameters["DL"]).to_bytes(8, "big"), data[:size])

    def _output(self, data: bytes) -> None:
        with self._output_lock:
            if self._held is None:
                self.uart.write(data)
            elif len(self._held) + len(data) <= _HELD_BYTES:
                self._held += data

    def _tick(self) -> None:
        now, board = time.monotonic(), self.board
        has_starved = now > board.watchdog_due
        if has_starved and board.watchdog_is_hard:
            self._reset_cause, self._reset_at = WATCHDOG_RESET, now
        if self._is_closing or now >= self._reset_at:
            raise _Reset
        if self._python and (has_starved or self._python.wants_reboot):
            if has_starved:
                board.feed_watchdog()
            self._stop_python()
            self.peripherals.restart()
            board.last_reset = WATCHDOG_RESET if has_starved else SOFT_RESET
            self._start_python()
        elif self._python:
            self._python.enforce_interrupt()

    def _start_python(self) -> None:
        self._python = Python(self.board, Path(self._folder.name), self._micropython, self._version)
        self._python.start(autostart=bool(self.parameters["PS"]), bundle=self.bundle)

    def _stop_python(self) -> None:
        if self._python:
            self._python.stop()
            self._python = None
