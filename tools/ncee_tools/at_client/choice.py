"""Asking the user, so that nothing is sent to a port, or lost from a radio, unasked."""

import sys
from collections.abc import Sequence

from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.common.words import printable
from rsu_decoder.serial_api.port import Candidate, candidate_ports


def can_ask() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def agrees(question: str) -> bool:
    return _answer(f"{question} [y/N] ").lower() in ("y", "yes")


def describe(port: Candidate) -> str:
    return printable(f"{port.device} ({port.description})")


def find_ports() -> list[Candidate]:
    if ports := candidate_ports():
        return ports
    raise RadioError("found no USB serial port; plug the radio in, or name its port with --port")


def choose_port(ports: Sequence[Candidate], *, yes: bool = False) -> str:
    """`yes` confirms a port only when it is the only one."""
    if len(ports) == 1 and yes:
        return ports[0].device
    if not can_ask():
        raise InputError(f"say which port with --port: found {', '.join(map(describe, ports))}")
    if len(ports) == 1:
        if agrees(f"Use the radio on {describe(ports[0])}?"):
            return ports[0].device
    else:
        numbered = {str(number): port for number, port in enumerate(ports, 1)}
        for number, port in numbered.items():
            print(f"  {number}. {describe(port)}", file=sys.stderr)
        if chosen := numbered.get(_answer(f"Which one is the radio? [1-{len(ports)}] ")):
            return chosen.device
    raise InputError("no port was chosen, and nothing was sent; name one with --port")


def _answer(prompt: str) -> str:
    print(prompt, end="", file=sys.stderr, flush=True)
    return sys.stdin.readline().strip()
