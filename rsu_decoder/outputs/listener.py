"""What an output is: a listener to the daemon's or the collector's events.

To add one, write a subclass of Listener in a file of its own, and give it a line in OUTPUTS.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rsu_decoder.blame.finding import Finding
from rsu_decoder.common.clock import Clock, Step
from rsu_decoder.common.health import Health
from rsu_decoder.network.daemon_settings import Address, Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt_queues import Topics
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.writer import StoreWriter

OUTPUTS: dict[str, Callable[["OutputContext"], object]] = {
    "rsu_decoder.outputs.adapters:WebOutput": lambda context: context.outputs.web,
    "rsu_decoder.outputs.mqtt:MqttOutput": lambda context: context.outputs.mqtt,
    "rsu_decoder.outputs.adapters:ConsoleOutput": lambda context: context.outputs.console,
}
"""Each output's class, and whether a run wants it. It is imported only if so."""


@dataclass(frozen=True)
class Outputs:
    """What the user asked for, by flags or in network.toml."""

    console: Literal["text", "json"] | None = None
    web: Address | None = None
    mqtt: Broker | None = None


@dataclass
class OutputContext:
    """What every output is given."""

    network: Network
    """As it is now: a reload of the folder replaces it."""
    outputs: Outputs
    role: Literal["rsu", "simulation", "collector"]
    name: str
    """The RSU's name, with "-sim" in a simulation, or "collector". It is safe in a topic."""
    health: Health
    clock: Clock
    database: Path
    topics: Topics
    """For an output that publishes or subscribes. It works while there is a broker."""
    simulated_nodes: Collection[int] | None = None
    """The nodes that a simulation runs."""


class Listener:
    """Override the events that you need. No two run at the same time.

    They run in the thread that stores records, so slow work belongs in a Worker. An exception
    ends the process, as a closed pipe should.
    """

    def __init__(self, context: OutputContext) -> None:
        """Raise an InputError here to refuse to start. The database has not been touched yet."""
        self.context = context

    def on_start(self, writer: StoreWriter) -> None:
        """The database is open."""

    def on_history(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        """Once, after `on_start`: the last rows of earlier runs."""

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        """New ones, which are already in the database. One of the two may be empty."""

    def on_unstored(self, records: Sequence[Record]) -> None:
        """The database could not take these. `on_records` follows with them all the same."""

    def on_findings(self, findings: Sequence[Finding]) -> None:
        """All that stand now. Blame runs only if some listener overrides this."""

    def on_network(self, network: Network) -> None:
        """The folder has been reloaded."""

    def on_clock_step(self, step: Step) -> None:
        """The wall clock has jumped."""

    def on_rsus(self, troubles: Mapping[str, str | None]) -> None:
        """Where there are several RSUs: what is wrong with each, whenever that changes."""

    def on_tick(self) -> None:
        """About once a second, even when nothing arrives."""

    def on_end(self) -> None:
        """A simulation has finished: nothing more will arrive, but the outputs stay open."""

    def close(self) -> None:
        """Called even if `on_start` never was. The database is still open."""
