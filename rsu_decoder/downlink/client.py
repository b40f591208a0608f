"""Hands commands to the daemon or the collector that runs on a folder, and waits for them."""

import logging
import shlex
import time
from collections.abc import Iterable
from typing import Protocol

from rsu_decoder.common.errors import InputError
from rsu_decoder.downlink.engine import OVERTIME_S, body_room
from rsu_decoder.network.network import SETTINGS_FILE, Network
from rsu_decoder.store.commands import DAEMON_DIED, Command, CommandTable, Receipt

RELAY_WAIT_S = 30.0
MAX_WAIT_S = 7 * 86400
_LONGEST_LEAF_WAIT_S = 1800.0
_POLL_S = 0.02
_TAKE_S = 3.0  # a daemon looks for commands many times a second

_log = logging.getLogger(__name__)


class Courier(Protocol):
    """The way to an engine: through the folder, or straight to one in a simulation."""

    def now(self) -> float:
        """Unix time that never steps."""

    def post(self, commands: Iterable[Command]) -> list[int]: ...

    def collect(self) -> dict[int, Receipt]:
        """Waits for a moment. Returns the results that have come, by the ids from `post`."""


class FolderCourier:
    """A context manager. On leaving, it withdraws the messages that no daemon has taken."""

    def __init__(self, network: Network) -> None:
        check_downlink(network)
        self._table = CommandTable(network.folder)
        self._start = (
            f"start or restart 'ncee rsu {shlex.quote(str(network.folder))}', or 'ncee collect'"
        )
        self._offset_s = time.time() - time.monotonic()
        self._open: dict[int, tuple[Command, float]] = {}
        self._look_at = 0.0
        self._has_warned = False

    def __enter__(self) -> "FolderCourier":
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for id_, (command, _since) in self._open.items():
                if command.kind == "message" and not self._table.withdraw(id_, "it was withdrawn"):
                    _log.warning("The daemon goes on with the message; see 'ncee send --log'")
        finally:
            self._table.close()

    def now(self) -> float:
        return time.monotonic() + self._offset_s

    def post(self, commands: Iterable[Command]) -> list[int]:
        commands = list(commands)
        ids = self._table.add(commands, time.time()) if commands else []
        self._open |= {id_: (one, self.now()) for id_, one in zip(ids, commands, strict=True)}
        return ids

    def collect(self) -> dict[int, Receipt]:
        time.sleep(_POLL_S)
        results = self._table.results(self._open)
        if self.now() >= self._look_at:
            self._look_at = self.now() + 0.5
            results = self._overdue() | results
        for id_ in results:
            del self._open[id_]
        return results

    def _overdue(self) -> dict[int, Receipt]:
        """Those that no daemon has taken, or whose daemon has died."""
        results = {}
        is_served = self._table.is_served()
        for id_, (command, since) in self._open.items():
            waited_s = self.now() - since
            if is_served:
                why = "the daemon did not take it in time; see its log"
                if waited_s > command.wait_s + _TAKE_S and self._table.withdraw(id_, why):
                    results[id_] = Receipt("not delivered", why)
                continue
            if waited_s < min(_TAKE_S, command.wait_s):
                continue
            if not self._has_warned and waited_s < command.wait_s:
                self._has_warned = True
                _log.warning("Waiting for a daemon: none with the downlink runs on this folder")
            why = f"no daemon with the downlink runs on this folder; {self._start}"
            if waited_s >= command.wait_s and self._table.withdraw(id_, why):
                results[id_] = Receipt("not delivered", why)
            elif waited_s >= command.wait_s + OVERTIME_S and self._table.state(id_) == "taken":
                results[id_] = Receipt("unknown", DAEMON_DIED)
        return results


def check_downlink(network: Network) -> None:
    if not network.settings.node.downlink:
        raise InputError(
            f"this network has no downlink; set downlink = true under [node] in "
            f"{network.folder / SETTINGS_FILE}, flash each node once more, "
            "and restart the daemon"
        )


def usual_wait_s(network: Network, node: int) -> float:
    """For a leaf, long enough for it to wake twice."""
    settings = network.settings.node
    if node not in settings.leaves:
        return RELAY_WAIT_S
    period_s = settings.report_s or _LONGEST_LEAF_WAIT_S
    return min(2 * period_s + RELAY_WAIT_S, _LONGEST_LEAF_WAIT_S)


def message(network: Network, node: int, data: bytes, wait_s: float | None, origin: str) -> Command:
    network.check_node(node)
    most = body_room(network, 1) - 1
    if len(data) > most:
        raise InputError(
            f"the message has {len(data):,} bytes; the most is {most}, less 4 for each relay"
        )
    if wait_s is not None and not 0 < wait_s <= MAX_WAIT_S:
        raise InputError(f"the wait must be above 0 and at most {MAX_WAIT_S} seconds")
    return Command(node, "message", data, wait_s or usual_wait_s(network, node), origin)


def send(network: Network, node: int, data: bytes, wait_s: float | None = None) -> Receipt:
    """Give bytes to a node's application, at most once."""
    command = message(network, node, data, wait_s, "send")
    with FolderCourier(network) as courier:
        return deliver(courier, command)


def deliver(courier: Courier, command: Command) -> Receipt:
    (id_,) = courier.post([command])
    while id_ not in (results := courier.collect()):
        pass
    return results[id_]
