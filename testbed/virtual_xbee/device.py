"""One virtual XBee 3.

Its own thread owns the UART, the modes and every reset; MicroPython runs in another. A reset is
asked for by setting a time, and happens as an exception out of whatever read the UART is in.
"""

import math
import tempfile
import threading
import time
import zlib
from collections.abc import Mapping
from pathlib import Path

from rsu_decoder.network.radio_setup import AtValue
from rsu_decoder.serial_api.framer import Framer
from testbed.air import virtual_address
from testbed.interpreters.child import Received, write_files
from testbed.virtual_xbee.adapter import LOW_LATENCY, Adapter
from testbed.virtual_xbee.api_frames import frame, receive_frame
from testbed.virtual_xbee.api_mode import at_result, serve_frame
from testbed.virtual_xbee.board import RealTimeBoard
from testbed.virtual_xbee.bootloader import serve_bootloader
from testbed.virtual_xbee.command_mode import read_data, serve_commands
from testbed.virtual_xbee.ether import Ether
from testbed.virtual_xbee.file_commands import FileCommands
from testbed.virtual_xbee.parameters import BadValueError, Model, Parameters
from testbed.virtual_xbee.python import Python, version_of
from testbed.virtual_xbee.storage import Storage
from testbed.virtual_xbee.uart import Uart

_TRANSPARENT, _API, _ESCAPED_API, _REPL = 0, 1, 2, 4
_MODEM_STATUS, _HARDWARE_RESET, _WATCHDOG_RESET = 0x8A, 0, 1
_RESET_DELAY_S = 0.1  # from ATFR's reply, by Digi's guide
_HELD_BYTES = 2048  # output kept while the UART is in command mode
_PACKET_GAP_CHARS = 3  # the silence that ends a packet in transparent mode


class _Reset(BaseException):
    pass


class VirtualRadio:
    """A context manager. `saved` and `files` are what it holds before it is switched on."""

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
    ) -> None:
        self.number = number
        self.address = address or virtual_address(number)
        self.model = model
        self.bundle: str | None = None
        """Code stored outside the file system, which starts in place of main.py."""
        self.host_has_spoken = threading.Event()
        self.parameters = Parameters(model, self.address, saved or {})
        self.uart = Uart(self._tick, self.parameters.baud, adapter, number)
        self.port = self.uart.port
        self._folder = tempfile.TemporaryDirectory(prefix="ncee-radio-")
        self.storage = Storage(Path(self._folder.name))
        write_files(self.storage.flash, files or {})
        self.storage.used_bytes = sum(map(len, (files or {}).values()))
        self.files = FileCommands(self.storage, self.uart)
        self._ether = ether
        self._micropython = micropython
        self._version = f"{model.python or version_of(micropython)}; virtual XBee 3"
        self._idle_nap_s = idle_nap_s
        self._board = RealTimeBoard(self, idle_nap_s)
        self._python: Python | None = None
        self._held: bytes | None = None
        self._output_lock = threading.Lock()
        self._reset_at = math.inf
        self._reset_cause = _HARDWARE_RESET
        self._wants_bootloader = self._is_closing = False
        self._is_up = threading.Event()
        self._thread = threading.Thread(target=self._live, daemon=True)

    def __enter__(self) -> "VirtualRadio":
        self._thread.start()
        self._is_up.wait()
        self._ether.stations.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self.switch_off()
        self._thread.join()
        self._ether.stations = [other for other in self._ether.stations if other is not self]
        self.uart.close()
        self._folder.cleanup()

    def switch_off(self) -> None:
        """Returns at once, so that many radios can stop together."""
        self._is_closing = True

    def reset(self, delay_s: float = 0) -> None:
        self._reset_cause, self._reset_at = _HARDWARE_RESET, time.monotonic() + delay_s

    def hear(self, packet: Received, rssi_dbm: int) -> None:
        parameters = self.parameters
        parameters.last_rssi_dbm = rssi_dbm
        mode = parameters["AP"]
        if mode in (_API, _ESCAPED_API):
            self._output(
                receive_frame(
                    packet.sender,
                    packet.payload,
                    rssi_dbm,
                    ao=parameters["AO"],
                    escaped=mode == _ESCAPED_API,
                    broadcast=packet.broadcast,
                )
            )
        elif mode == _TRANSPARENT:
            self._output(packet.payload)
        if mode == _REPL or parameters["PS"]:
            self._board.deliver(packet)

    def transmit(self, destination: bytes, payload: bytes) -> bool:
        return self._ether.send(self, destination, payload)

    def print(self, data: bytes) -> None:
        if self.parameters["AP"] == _REPL:
            self._output(data)

    def apply(self) -> None:
        mode = self.parameters["AP"]
        self.parameters.apply()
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
        peer = self._ether.peer(self, destination)
        if not isinstance(peer, VirtualRadio):
            raise OSError("no answer")
        return peer.serve_remote(name, value)

    def command(self, name: str, value: AtValue | None) -> AtValue | None:
        """One AT command, whether from command mode, a frame or MicroPython."""
        actions = {
            "WR": self.parameters.save,
            "RE": self.parameters.restore_defaults,
            "AC": self.apply,
            "FR": lambda: self.reset(_RESET_DELAY_S),
            "%P": self._enter_bootloader,
        }
        if name in actions:
            actions[name]()
        elif name == "PY" and self.model.has_python:
            return self._python_command(value.decode("latin-1") if type(value) is bytes else value)
        elif value is None:
            return self.parameters.get(name)
        else:
            self.parameters.set(name, value)
        return None

    def _python_command(self, letter: AtValue | None) -> str | None:
        match str(letter).upper():
            case "V":
                return self._version
            case "B":
                code = (self.bundle or "").encode()
                size = f"bytecode: {len(code)} bytes (hash=0x{zlib.crc32(code):08X})"
                return size + "\rcompiled: 2000-01-01T00:00:00"
            case "^":
                self._board.interrupt()
            case "E" if self._python:
                self.bundle = None
                self._python.wants_reboot = True
            case _:
                raise BadValueError("PY")
        return None

    def _enter_bootloader(self) -> None:
        self._wants_bootloader = True
        self.reset(_RESET_DELAY_S)

    def _live(self) -> None:
        while not self._is_closing:
            self._reset_at = math.inf
            self._board = RealTimeBoard(self, self._idle_nap_s)
            try:
                if self._wants_bootloader:
                    self._wants_bootloader, self._held = False, bytes(_HELD_BYTES)
                    serve_bootloader(self.uart)
                self._boot()
                self._serve()
            except _Reset:
                self.uart.discard_input()
            finally:
                self._is_up.set()
                self._stop_python()

    def _boot(self) -> None:
        mode = self.parameters["AP"]
        self.parameters.reload()
        self.parameters.apply()
        self.storage.directory = "/flash"
        self._held, self.uart.has_gaps = None, False
        self._show_mode(mode)
        if (mode := self.parameters["AP"]) in (_API, _ESCAPED_API):
            status = bytes((_MODEM_STATUS, self._reset_cause))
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
            data = read_data(self.uart, self.parameters)
            self.host_has_spoken.set()
            mode = self.parameters["AP"]
            if data is None:
                self._serve_command_mode()
            elif mode == _REPL:
                self._board.type_in(data)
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
        now, board = time.monotonic(), self._board
        has_starved = now > board.watchdog_due
        if has_starved and board.watchdog_is_hard:
            self._reset_cause, self._reset_at = _WATCHDOG_RESET, now
        if self._is_closing or now >= self._reset_at:
            raise _Reset
        if self._python and (has_starved or self._python.wants_reboot):
            if has_starved:
                board.feed_watchdog()
            self._stop_python()
            self._start_python()
        elif self._python:
            self._python.enforce_interrupt()

    def _start_python(self) -> None:
        self._python = Python(self._board, self.storage.flash, self._micropython, self._version)
        self._python.start(autostart=bool(self.parameters["PS"]), bundle=self.bundle)

    def _stop_python(self) -> None:
        if self._python:
            self._python.stop()
            self._python = None
