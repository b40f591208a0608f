"""One node's steps in a push: read its status, write a generation, try it, and keep it.

The host's half of node_firmware/generation.py. Each step is a generator, which yields commands for
the daemon and is sent their results. Commands that change a node are sealed here, under the update
key, as a chain: each frame for the tag of the one before. So the daemon needs no such key, and a
reboot or another sender breaks the chain, after which the step begins again from a fresh status.
"""

import hashlib
import struct
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from node_firmware import downlink, generation
from node_firmware.downlink import CREATE, NOTHING, RESTART, SCHEDULE, TAG_BYTES, TRY, WRITE
from rsu_decoder.common.words import printable
from rsu_decoder.downlink.engine import STATUS_HEAD, pack_chain
from rsu_decoder.network.description import DESCRIPTION_BYTES, Description
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import FILE_SYSTEM_BYTES, FILE_UNIT_BYTES
from rsu_decoder.store.commands import Command, Receipt

_T = TypeVar("_T")
Steps = Generator[Command, Receipt, _T]

_STATUS = struct.Struct(f">IHBHBB{DESCRIPTION_BYTES}s")
_TICKS = 2**30
_ATTEMPTS = 4
_FIRMWARE_BYTES = 64 * 1024  # of flash, where no cable has recorded what is free; it takes less
_GENERATION_UNITS = 2  # with its marker
_RESERVED_UNITS = 4  # that no application may take, so that the keys can still be changed
_MAX_AWAKE_S = 3600


class NodeError(Exception):
    """Why one node did not get through a step. The others go on."""


@dataclass(frozen=True)
class Status:
    state: bytes
    body_room: int
    time: float
    """When the node's clock read `ticks_ms`."""
    ticks_ms: int
    last_file: int
    order: int
    generation: int
    flags: int
    bytecode: int
    """The version of .mpy files that it runs; 0 for source files."""
    description: Description
    last_error: str

    def schedule(self, order: int, time: float) -> bytes:
        ticks_ms = (self.ticks_ms + round(1000 * (time - self.time))) % _TICKS
        return struct.pack(">BBI", SCHEDULE, order, ticks_ms)


def _check(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[: generation.CHECK_BYTES]


def generation_file(description: Description, keys: bytes, trial_s: float, app: bytes) -> bytes:
    """`keys` are the link and the beacon key. `app` is empty unless it is new."""
    app_check = _check(app) if app else bytes(generation.CHECK_BYTES)
    body = bytes([generation.FORMAT]) + description.pack() + keys
    body += struct.pack(">H", round(trial_s)) + app_check
    return body + _check(body)


def _units(file: bytes) -> int:
    """As the node numbers its files, which is never less than they take."""
    return len(file) // FILE_UNIT_BYTES + 1


def free_flash(network: Network, node: int, status: Status) -> int:
    flashed = network.flashed.get(node)
    at_first = flashed.free_flash if flashed else None
    if at_first is None:
        at_first = FILE_SYSTEM_BYTES - _FIRMWARE_BYTES
    return max(0, at_first - status.last_file * FILE_UNIT_BYTES)


def check_flash(network: Network, node: int, status: Status, app: bytes) -> None:
    units = _GENERATION_UNITS + (_units(app) + _RESERVED_UNITS if app else 0)
    free, needed = free_flash(network, node, status), units * FILE_UNIT_BYTES
    if needed > free:
        raise NodeError(
            f"its flash has {free // 1024} KB left for updates, and this needs {needed // 1024}; "
            "it needs a cable, and 'ncee flash --format'"
        )


class RemoteNode:
    """Each `wait_s` is how long the node may be silent. `awake_s` keeps a leaf from sleeping."""

    def __init__(self, network: Network, node: int, now: Callable[[], float]) -> None:
        self._network, self._node, self._now = network, node, now

    def status(self, wait_s: float, awake_s: float = 0) -> Steps[Status]:
        awake = round(min(awake_s, _MAX_AWAKE_S)).to_bytes(2, "big")
        result = yield Command(self._node, "status", awake, max(wait_s, 1), "push")
        if result.outcome != "done":
            raise NodeError(result.detail)
        try:
            state, room, age_s = STATUS_HEAD.unpack_from(result.data)
            *fields, description = _STATUS.unpack_from(result.data, STATUS_HEAD.size)
        except struct.error:
            raise NodeError("its status cannot be read") from None
        error = result.data[STATUS_HEAD.size + _STATUS.size :].decode(errors="replace")
        head = state, room, self._now() - age_s, *fields
        return Status(*head, Description.unpack(description), printable(error))  # type: ignore[call-arg]

    def write(
        self, description: Description, app: bytes, trial_s: float, wait_s: float, awake_s: float
    ) -> Steps[int]:
        """Returns the generation's number. With no `app`, that of the description stays."""
        keys, number = self._network.secrets.shared_keys(description.epoch), 0

        def commands(status: Status) -> list[bytes]:
            nonlocal number
            if status.order:
                raise NodeError("it is in the middle of another change")
            check_flash(self._network, self._node, status, app)
            number, wanted, files = status.last_file + 1, description, []
            if app:
                wanted = description._replace(app_file=number)
                files.append((b"mpy" if status.bytecode else b"py", app))
                number += _units(app)
            files.append((b"gen", generation_file(wanted, keys, trial_s, app)))
            bodies, size = [], status.body_room - 1
            for suffix, data in files:
                bodies.append(bytes([CREATE]) + suffix)
                bodies += (
                    bytes([WRITE]) + data[at : at + size] for at in range(0, len(data), size)
                )
            return [*bodies, status.schedule(NOTHING, status.time)]  # which closes the file

        yield from self._change(commands, wait_s, awake_s)
        return number

    def try_at(self, number: int, moment: float, wait_s: float) -> Steps[None]:
        def commands(status: Status) -> list[bytes]:
            if status.last_file != number:
                raise NodeError("another push has written to it meanwhile")
            return [status.schedule(TRY, moment)]

        yield from self._change(commands, wait_s)

    def on_trial(self, number: int, wait_s: float) -> Steps[Status]:
        """Its status, if it runs that generation."""
        try:
            status = yield from self.status(wait_s)
        except NodeError:
            raise NodeError("it fell silent on trial, and returns to what it had") from None
        return _running(status, number)

    def keep(self, status: Status, wait_s: float) -> Steps[None]:
        number = status.generation

        def commands(status: Status) -> list[bytes]:
            marker = [bytes([CREATE]) + b"keep"] if status.last_file == number else []
            return [*marker, _running(status, number).schedule(NOTHING, status.time)]

        yield from self._change(commands, wait_s, status=status)

    def restart(self, moment: float, wait_s: float) -> Steps[None]:
        yield from self._change(lambda status: [status.schedule(RESTART, moment)], wait_s)

    def _change(
        self,
        commands: Callable[[Status], Sequence[bytes]],
        wait_s: float,
        awake_s: float = 0,
        status: Status | None = None,
    ) -> Steps[None]:
        key = self._network.secrets.update_key(self._node)
        for _ in range(_ATTEMPTS):
            status = status or (yield from self.status(wait_s, awake_s))
            chain = [status.state]
            for body in commands(status):
                chain.append(downlink.seal(key, b"C" + chain[-1][:TAG_BYTES], body))
            result = yield Command(self._node, "sealed", pack_chain(chain), max(wait_s, 1), "push")
            if result.outcome == "done":
                return
            if result.outcome != "unknown":
                break
            status = None
        raise NodeError(result.detail)


def _running(status: Status, number: int) -> Status:
    if status.generation == number:
        return status
    if status.flags & generation.TRIAL_REFUSED:
        raise NodeError("the files were damaged in its flash, so it runs what it had")
    if status.flags & generation.AFTER_WATCHDOG:
        raise NodeError("it hung on trial, and its watchdog has put back what it had")
    raise NodeError("it crashed or lost power around its trial, and runs what it had")
