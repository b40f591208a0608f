"""Where records end: the database first, and only then each output."""

import logging
import re
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rsu_decoder.common.health import Health
from rsu_decoder.network.daemon_settings import Address, Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.terminal import Style, TerminalOutput
from rsu_decoder.outputs.web.network_view import NetworkView
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.store.database import RECORDS_FILE, SIMULATION_FILE
from rsu_decoder.store.process_lock import process_lock
from rsu_decoder.store.writer import StoreWriter

if TYPE_CHECKING:
    from rsu_decoder.outputs.mqtt import MqttOutput

_CHORES_S = 1.0
_HISTORY = 2000  # stored records that the map starts from
_DAY_S = 86400
_MQTT_LOCK = ".mqtt-lock"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outputs:
    console: Style | None = None
    web: Address | None = None
    mqtt: Broker | None = None


def rsu_name(network: Network) -> str:
    """Fit for a topic."""
    return network.settings.rsu.name or re.sub(r"[^\w-]", "-", socket.gethostname().split(".")[0])


class Sink:
    """A context manager.

    A simulation replaces the last one's database, never touches the real one, and waits for a slow
    reader of its console. `clock` gives the time on the scale of the records' own.
    """

    def __init__(
        self,
        network: Network,
        outputs: Outputs,
        *,
        simulated: bool = False,
        clock: Callable[[], float] = time.time,
        on_record: Callable[[Record], None] | None = None,
    ) -> None:
        self.network, self.simulated, self.clock = network, simulated, clock
        self.database: Path = network.folder / (SIMULATION_FILE if simulated else RECORDS_FILE)
        self.health = Health()
        self.web_url: str | None = None
        self._outputs, self._on_record = outputs, on_record
        self._console: TerminalOutput | None = None
        self._view: NetworkView | None = None
        self._mqtt: MqttOutput | None = None
        self._chores_at = 0.0

    def __enter__(self) -> "Sink":
        outputs, network = self._outputs, self.network
        with ExitStack() as stack:
            stack.callback(self.health.log, final=True)
            if outputs.web:  # first: a port in use must not cost the last simulation's records
                self._serve(stack, outputs.web)
            window_s = network.settings.rsu.duplicate_window_s
            self._writer = StoreWriter(
                self.database, self.health, window_s, self.clock(), afresh=self.simulated
            )
            stack.callback(self._writer.close)
            if self._view:
                self._view.add(self._writer.latest(_HISTORY), history=True)
            if outputs.mqtt:
                from rsu_decoder.outputs.mqtt import MqttOutput

                # Two would share a client id and a cursor, and throw each other off the broker.
                busy = f"another daemon already publishes {network.folder} to MQTT; stop it first"
                stack.enter_context(process_lock(network.folder / _MQTT_LOCK, busy))
                name = rsu_name(network) + "-sim" * self.simulated
                self._mqtt = MqttOutput(network, outputs.mqtt, name, self._writer, self.health)
                stack.callback(self._mqtt.close)
            if outputs.console:
                self._console = TerminalOutput(
                    outputs.console, self.health, may_drop=not self.simulated
                )
                stack.callback(self._console.close)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def guard(self) -> RepeatGuard:
        """For the decoder. What it sees is stored with the records."""
        return self._writer.guard

    def use(self, network: Network) -> None:
        """The folder has changed."""
        self.network = network
        if self._view:
            self._view.network = network

    def publish(self, records: Sequence[Record]) -> None:
        """Call it with none when idle, about once a second."""
        if records:
            is_stored = self._writer.keep(records)
            if self._mqtt:
                self._mqtt.notify(() if is_stored else records)
            if self._view:
                self._view.add(records)
            if self._console:
                self._console.show(records, self.network)
            if self._on_record:
                for record in records:
                    self._on_record(record)
        if self._console:
            self._console.check()
        if time.monotonic() >= self._chores_at:
            self._chores_at = time.monotonic() + _CHORES_S
            keep_s = 0 if self.simulated else self.network.settings.rsu.keep_days * _DAY_S
            self._writer.tidy(self.clock() - keep_s if keep_s else None)
            self.health.log()

    def _serve(self, stack: ExitStack, address: Address) -> None:
        from rsu_decoder.outputs.web.server import WebServer
        from rsu_decoder.outputs.web.site import site

        self._view = NetworkView(self.network, self.clock())
        title = "simulation" if self.simulated else rsu_name(self.network)
        server = WebServer(address, site(self._view, self.health, self.clock, title), self.health)
        stack.callback(server.close)
        self.web_url = server.url
        _log.info("live map: %s", server.url)
        if server.is_public:
            _log.warning("anyone who can reach %s can read the payloads and paths", address)
