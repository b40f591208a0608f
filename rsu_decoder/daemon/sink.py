"""Where records end: the database first, and only then each listener."""

import logging
import re
import socket
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack, suppress
from operator import methodcaller
from pathlib import Path
from pkgutil import resolve_name

from rsu_decoder.blame.live import RecentFindings
from rsu_decoder.common.clock import Clock
from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.health import Health
from rsu_decoder.common.worker import Worker
from rsu_decoder.daemon.watchdog import SystemdWatchdog
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.listener import OUTPUTS, Listener, OutputContext, RadioAccess
from rsu_decoder.outputs.listener import Outputs as Outputs
from rsu_decoder.outputs.mqtt_queues import Topics
from rsu_decoder.pipeline.record import Record, is_misfit, with_values
from rsu_decoder.pipeline.repeats import RepeatGuard
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.database import RECORDS_FILE, SIMULATION_FILE
from rsu_decoder.store.writer import StoreWriter

CHORES_S = 1.0

_HISTORY = 2000  # stored records that the listeners start from
_DAY_S = 86400
_BLAME_STUCK_S = 600.0

_log = logging.getLogger(__name__)


def rsu_name(network: Network) -> str:
    """Safe in a topic."""
    return network.settings.rsu.name or re.sub(r"[^\w-]", "-", socket.gethostname().split(".")[0])


class Sink:
    """A context manager, which opens and closes the database and every output.

    A simulation replaces the last one's database and never touches the real one. `clock` gives it
    virtual time. A `durable` database, the collector's, syncs every commit. `compact` rewrites a
    database that has large pages, whatever its size.
    """

    def __init__(
        self,
        network: Network,
        outputs: Outputs,
        *,
        simulated: bool = False,
        simulated_nodes: Collection[int] | None = None,
        durable: bool = False,
        compact: bool = False,
        clock: Callable[[], float] | None = None,
        on_record: Callable[[Record], None] | None = None,
        on_report: Callable[[Report], None] | None = None,
    ) -> None:
        self.simulated, self.clock, self.health = simulated, Clock(clock), Health()
        self.database: Path = network.folder / (SIMULATION_FILE if simulated else RECORDS_FILE)
        name = "collector" if durable else rsu_name(network) + "-sim" * simulated
        self._blame = RecentFindings(network, self.clock, self.database, simulated_nodes or ())
        self.context = OutputContext(
            network,
            outputs,
            "simulation" if simulated else "collector" if durable else "rsu",
            name,
            self.health,
            self.clock,
            self.database,
            Topics(f"{network.settings.mqtt.topic}/{name}"),
            self._blame.liveness,
            None if durable else RadioAccess(),
            simulated_nodes,
        )
        self.listeners: list[Listener] = []
        self._durable, self._compact = durable, compact
        self._on_record, self._on_report = on_record, on_report
        self._wants_findings = False
        self._rsus: Mapping[str, str | None] = {}
        self._lock = threading.RLock()  # findings come from blame's thread
        self._chores_at = 0.0

    def __enter__(self) -> "Sink":
        with ExitStack() as stack:
            stack.callback(self.health.log, final=True)
            if not self.simulated:
                stack.callback(SystemdWatchdog(self.health).close)
            store = stack.enter_context(ExitStack())  # opened after the outputs, but closed last
            for name, is_wanted in OUTPUTS.items():
                if is_wanted(self.context):
                    self.listeners.append(resolve_name(name)(self.context))
                    stack.callback(self.listeners[-1].close)
            self._open_database()
            store.callback(self.writer.close)
            self._tell(lambda listener: listener.on_start(self.writer))
            self._wants_findings = self._durable or self._is_heard("on_findings")
            if self._wants_findings:
                with suppress(StoreError):  # the writer has reported it
                    self._blame.recall()
            if self._is_heard("on_history"):
                self._recall()
            if self._wants_findings:
                stack.callback(Worker("blame", self._find, self.health, _BLAME_STUCK_S).stop, 0.5)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def network(self) -> Network:
        return self.context.network

    @property
    def guard(self) -> RepeatGuard:
        """For the decoder. What it sees is stored with the records."""
        return self.writer.guard

    @property
    def web_url(self) -> str | None:
        return next((one.url for one in self.listeners if hasattr(one, "url")), None)

    def add(self, listener: Listener) -> None:
        """One more, which is closed with the others."""
        with self._lock:
            self.listeners.append(listener)
        self._stack.callback(listener.close)

    def use(self, network: Network) -> None:
        """Go on with the folder as it now is."""
        if network is not self.network:
            self.context.network = self._blame.network = network
            self._tell(lambda listener: listener.on_network(network))

    def publish(self, records: Sequence[Record], reports: Sequence[Report] = ()) -> None:
        """Store, then show. Call it with nothing about once a second when idle."""
        self._keep_clock_steps()
        if (records or reports) and not self.writer.keep(records, reports):
            self._tell(lambda listener: listener.on_unstored(records))
        self.show(records, reports)

    def show(self, records: Sequence[Record], reports: Sequence[Report] = ()) -> None:
        """Like `publish`, for what the caller has stored itself."""
        if records or reports:
            self._tell(lambda listener: listener.on_records(records, reports))
            if self._wants_findings:
                self._blame.add(records, reports)
            network = self.network
            if misfits := network.settings.payloads and sum(is_misfit(r, network) for r in records):
                self.health.count({"payload": misfits})
        if self._on_record:
            for record in records:
                self._on_record(record)
        if self._on_report:
            for report in reports:
                self._on_report(report)
        if time.monotonic() >= self._chores_at:
            self._chores_at = time.monotonic() + CHORES_S
            self._do_chores()

    def show_rsus(self, troubles: Mapping[str, str | None]) -> None:
        """Where there are several RSUs: what is wrong with each, or None."""
        if troubles != self._rsus:
            for name in {*self._rsus, *troubles}:
                mark = self.writer.begin_outage if troubles.get(name) else self.writer.end_outage
                mark("offline", name)
            self._rsus = troubles
            self._tell(lambda listener: listener.on_rsus(troubles))

    def end(self) -> None:
        """A simulation has finished. The outputs stay open until the block is left."""
        self._tell(lambda listener: listener.on_end())

    def _tell(self, event: Callable[[Listener], None]) -> None:
        with self._lock:
            for listener in self.listeners:
                event(listener)

    def _is_heard(self, event: str) -> bool:
        ignored = getattr(Listener, event)
        return any(getattr(type(listener), event) is not ignored for listener in self.listeners)

    def _open_database(self) -> None:
        self.writer = StoreWriter(
            self.database,
            self.health,
            self.network.settings.rsu.duplicate_window_s,
            self.clock,
            afresh=self.simulated,
            durable=self._durable,
            compact=self._compact,
        )
        if self.writer.has_large_pages and self.context.role == "rsu":
            _log.info("to spare an SD card, start once with --compact; see docs/database.md")

    def _recall(self) -> None:
        records = [with_values(record, self.network) for record in self.writer.latest(_HISTORY)]
        reports = self.writer.latest_reports(_HISTORY)
        self._tell(lambda listener: listener.on_history(records, reports))

    def _find(self, worker: Worker) -> None:
        while worker.sleep(self._blame.pause_s):
            try:
                findings = self._blame.look()
                if findings is not None and not worker.is_stopping:
                    self._tell(methodcaller("on_findings", findings))
            except Exception as error:  # a bug in blame must not end the daemon
                self.health.warn("blame", f"no findings this time; please report {error!r}")

    def _do_chores(self) -> None:
        self.clock.look()
        self._keep_clock_steps()
        is_deaf = not {"port", "radio"}.isdisjoint(self.health.problems)
        (self.writer.begin_outage if is_deaf else self.writer.end_outage)("port")
        self.writer.tidy(0 if self.simulated else self.network.settings.rsu.keep_days * _DAY_S)
        self._tell(lambda listener: listener.on_tick())
        self.health.log()

    def _keep_clock_steps(self) -> None:
        for step in self.clock.take_steps():
            self.writer.keep_step(step)
            self._blame.shift(step.by_s)
            self._tell(methodcaller("on_clock_step", step))
