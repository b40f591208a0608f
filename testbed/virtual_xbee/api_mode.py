"""API mode: what a radio does about each frame from the host."""

import time
from typing import Protocol

from rsu_decoder.network.radio_setup import AtValue
from testbed.air import Outcome
from testbed.virtual_xbee.api_frames import frame, parse_transmit, transmit_status
from testbed.virtual_xbee.parameters import BadValueError, Parameters, UnknownCommandError
from testbed.virtual_xbee.uart import Uart

_AT_NOW, _AT_QUEUED, _AT_REPLY = 0x08, 0x09, 0x88
_OK, _BAD_COMMAND, _BAD_VALUE, _TOO_LONG = 0, 2, 3, 0x74
TRANSMIT_STATUS = {"sent": _OK, "no_ack": 1, "busy": 2, "abandoned": 3}
_REMOTE_AT, _REMOTE_REPLY, _NO_ANSWER, _NO_SESSION = 0x17, 0x97, 4, 0x0B
_AT_DELAY_S = 0.005  # a radio is never instant, and digi-xbee can miss a reply that is


class Configurable(Protocol):
    parameters: Parameters

    def command(self, name: str, value: AtValue | None) -> AtValue | None: ...


class Addressed(Configurable, Protocol):
    uart: Uart

    def apply(self) -> None: ...

    def transmit(self, destination: bytes, payload: bytes, options: int = 0) -> Outcome: ...

    def ask_remote(self, destination: bytes, name: str, value: bytes) -> bytes | None: ...


def serve_frame(radio: Addressed, body: bytes) -> None:
    if request := parse_transmit(body):
        if len(request.payload) > radio.parameters.max_payload:
            status = _TOO_LONG
        else:
            status = TRANSMIT_STATUS[
                radio.transmit(request.destination, request.payload, request.options)
            ]
        _answer(radio, transmit_status(request, status))
    elif body[0] in (_AT_NOW, _AT_QUEUED) and len(body) >= 4:
        name = body[2:4].decode("latin-1").upper()
        time.sleep(max(0, radio.uart.last_byte_at + _AT_DELAY_S - time.monotonic()))
        _answer(radio, bytes((_AT_REPLY,)) + body[1:4] + at_result(radio, name, body[4:]))
        if body[0] == _AT_NOW or name == "AC":
            radio.apply()
    elif body[0] == _REMOTE_AT and len(body) >= 15:
        try:
            result = radio.ask_remote(body[2:10], body[13:15].decode("latin-1").upper(), body[15:])
        except OSError:
            result = bytes((_NO_ANSWER,))
        head = bytes((_REMOTE_REPLY,)) + body[1:12] + body[13:15]
        _answer(radio, head + (result or bytes((_NO_SESSION,))))


def at_result(radio: Configurable, name: str, value: bytes) -> bytes:
    """The status, then any value."""
    try:
        answer = None if name in ("AC", "CN") else radio.command(name, value or None)
    except UnknownCommandError:
        return bytes((_BAD_COMMAND,))
    except BadValueError:
        return bytes((_BAD_VALUE,))
    if isinstance(answer, int):
        answer = answer.to_bytes(radio.parameters.size(name), "big")
    return bytes((_OK,)) + (answer.encode() if isinstance(answer, str) else answer or b"")


def _answer(radio: Addressed, body: bytes) -> None:
    if body[1]:  # a frame id of 0 asks for no answer
        radio.uart.write(frame(body, escaped=radio.parameters["AP"] == 2))
