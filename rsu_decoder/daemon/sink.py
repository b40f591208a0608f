"""Where records end: the database first, and only then each output."""

import logging
import re
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.live import WINDOW_S, LiveBlame
from rsu_decoder.common.clock import Clock
from rsu_decoder.common.health import Health
from rsu_decoder.daemon.watchdog import Watchdog
from rsu_decoder.network.daemon_settings import Address, Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.terminal import Style, TerminalOutput
from rsu_decoder.outputs.web.network_view import NetworkView
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.database import RECORDS_FILE, SIMULATION_FILE
from rsu_decoder.store.process_lock import process_lock
from rsu_decoder.store.writer import StoreWriter

if TYPE_CHECKING:
    from rsu_decoder.outputs.mqtt import MqttOutput


_CHORES_S = 1.0
_HISTORY = 2000  # stored records that the map starts from
_DAY_S = 86400

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outputs:
    console: Style | None = None
    web: Address | None = None
    mqtt: Broker | None = None


def rsu_name(network: Network) -> str:
    """Fit for a topic."""
    return network.settings.rsu.name or re.sub(r"[^\w-]", "-", socket.gethostname().split(".")[0])


def mqtt_lock(network: Network) -> AbstractContextManager[None]:
    """Two would share a client id and a cursor, and throw each other off the broker."""
    busy = (
        f"another daemon or a collector already uses {network.folder} with MQTT; "
        "stop it, or give this one its own copy of the folder"
    )
    return process_lock(network.folder / ".mqtt-lock", busy)


class Sink:
    """A context manager.

    A simulation replaces the last one's database, never touches the real one, and waits for a slow
    reader of its console. `clock` gives virtual time. A `durable` database syncs every commit, and
    `compact` rewrites one that has release 1's large pages, whatever its size.
    """

    def __init__(
        self,
        network: Network,
        outputs: Outputs,
        *,
        simulated: bool = False,
        durable: bool = False,
        compact: bool = False,
        clock: Callable[[], float] | None = None,
        on_record: Callable[[Record], None] | None = None,
        on_report: Callable[[Report], None] | None = None,
    ) -> None:
        self.network, self.simulated, self.clock = network, simulated, Clock(clock)
        self._durable, self._compact = durable, compact
        self.database: Path = network.folder / (SIMULATION_FILE if simulated else RECORDS_FILE)
        self.health = Health()
        self.web_url: str | None = None
        self._outputs, self._on_record, self._on_report = outputs, on_record, on_report
        self._console: TerminalOutput | None = None
        self._view: NetworkView | None = None
        self._mqtt: MqttOutput | None = None
        self._blame: LiveBlame | None = None
        self._chores_at = 0.0
        self.findings: list[Finding] = []
        """Of the last hour, if there is a map, a broker or a collector to show them to."""

    def __enter__(self) -> "Sink":
        outputs, network = self._outputs, self.network
        with ExitStack() as stack:
            stack.callback(self.health.log, final=True)
            if not self.simulated:
                stack.callback(Watchdog(self.health).close)
            if outputs.web:  # first: a port in use must not cost the last simulation's records
                self._serve(stack, outputs.web)
            window_s = network.settings.rsu.duplicate_window_s
            self.writer = StoreWriter(
                self.database,
                self.health,
                window_s,
                self.clock,
                afresh=self.simulated,
                durable=self._durable,
                compact=self._compact,
            )
            stack.callback(self.writer.close)
            if self.writer.has_large_pages and not (self._durable or self.simulated):
                _log.info("to spare an SD card, start once with --compact; see docs/daemon.md")
            if outputs.mqtt:
                from rsu_decoder.outputs.mqtt import MqttOutput

                stack.enter_context(mqtt_lock(network))
                name = rsu_name(network) + "-sim" * self.simulated
                self._mqtt = MqttOutput(
                    network, outputs.mqtt, name, self.writer, self.health, self.clock.wall
                )
                stack.callback(self._mqtt.close)
            if outputs.web or outputs.mqtt or self._durable:
                self._blame = LiveBlame(network, self.clock.steady, self.health, self._announce)
                stack.callback(self._blame.close)
                self._recall(self._blame)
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
        return self.writer.guard

    def use(self, network: Network) -> None:
        """The folder has changed."""
        self.network = network
        if self._view:
            self._view.network = network
        if self._blame:
            self._blame.network = network

    def publish(self, records: Sequence[Record], reports: Sequence[Report] = ()) -> None:
        """Call it with none when idle, about once a second."""
        self._keep_steps()
        if records or reports:
            is_stored = self.writer.keep(records, reports)
            if self._mqtt:
                self._mqtt.notify(() if is_stored else records)
        self.show(records, reports)

    def show(self, records: Sequence[Record], reports: Sequence[Report] = ()) -> None:
        """`publish`, for what the caller has stored itself."""
        if records or reports:
            if self._view:
                self._view.add(records, reports)
            if self._blame:
                self._blame.add(records, reports)
        if records:
            if self._console:
                self._console.show(records, self.network)
            if self._on_record:
                for record in records:
                    self._on_record(record)
        if self._on_report:
            for report in reports:
                self._on_report(report)
        if self._console:
            self._console.check()
        if time.monotonic() >= self._chores_at:
            self._chores_at = time.monotonic() + _CHORES_S
            self.clock.look()
            self._keep_steps()
            self.writer.tidy(0 if self.simulated else self.network.settings.rsu.keep_days * _DAY_S)
            self.health.log()

    def show_rsus(self, troubles: dict[str, str | None]) -> None:
        """A collector's RSUs, and what is wrong with each."""
        if self._view:
            self._view.rsus = troubles

    def _recall(self, blame: LiveBlame) -> None:
        records, reports = self.writer.latest(_HISTORY), self.writer.latest_reports(_HISTORY)
        if self._view:
            self._view.add(records, reports, history=True)
        now = self.clock.wall()
        blame.add([one for one in records if 0 <= now - (one.time or 0) < WINDOW_S], ())

    def _announce(self, findings: list[Finding]) -> None:
        self.findings = findings
        if self._view:
            self._view.findings = findings
        if self._mqtt:
            self._mqtt.announce(findings)

    def _keep_steps(self) -> None:
        for step in self.clock.take_steps():
            if self._view:
                self._view.shift(step.by_s)
            self.writer.keep_step(step)

    def _serve(self, stack: ExitStack, address: Address) -> None:
        from rsu_decoder.outputs.web.server import WebServer
        from rsu_decoder.outputs.web.site import site

        self._view = NetworkView(self.network, self.clock.wall())
        title = "simulation" if self.simulated else rsu_name(self.network)
        server = WebServer(
            address, site(self._view, self.health, self.clock.wall, title), self.health
        )
        stack.callback(server.close)
        self.web_url = server.url
        _log.info("live map: %s", server.url)
        if server.is_public:
            _log.warning("anyone who can reach %s can read the payloads and paths", address)
