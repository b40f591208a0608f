"""What an output is: a listener to the daemon's or the collector's events.

To add one, write a subclass of Listener in a file of its own, and give it a line in OUTPUTS.
"""

from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.liveness import Liveness
from rsu_decoder.common.clock import Clock, Step
from rsu_decoder.common.health import Health
from rsu_decoder.network.daemon_settings import Address, Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt_queues import Topics
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report
from rsu_decoder.store.writer import StoreWriter

_MAX_OUTBOX = 256  # frames

OUTPUTS: dict[str, Callable[["OutputContext"], object]] = {
    "rsu_decoder.outputs.terminal:ConsoleOutput": lambda c: c.outputs.console,
    "rsu_decoder.outputs.mqtt:MqttOutput": lambda c: c.outputs.mqtt and c.role != "collector",
    "rsu_decoder.downlink.service:DownlinkService": lambda c: (
        c.network.settings.node.downlink and c.role != "simulation"
    ),
    "rsu_decoder.outputs.web.output:WebOutput": lambda c: c.outputs.web,
    "rsu_decoder.outputs.home_assistant:HomeAssistant": lambda c: (
        c.outputs.mqtt and c.network.settings.mqtt.home_assistant
    ),
}
"""Each output's class, and whether a run wants it. It is imported only if so.

They hear of each event in this order, so those whose delay matters come first.
"""


@dataclass(frozen=True)
class Outputs:
    """What the user asked for, by flags or in network.toml."""

    console: Literal["text", "json"] | None = None
    web: Address | None = None
    mqtt: Broker | None = None


class RadioAccess:
    """What an output may do with the RSU's radio, from any thread. The port's thread does it."""

    def __init__(self) -> None:
        self.outbox: deque[tuple[bytes, bytes]] = deque(maxlen=_MAX_OUTBOX)
        self.on_downlink: Callable[[bytes], None] | None = None
        """Called in the port's thread with each packet of the downlink."""
        self.wake: Callable[[], None] = lambda: None
        self._trial: Network | None = None

    def send(self, address: bytes, payload: bytes) -> None:
        """To one neighbour, at once. It is dropped while the port is down."""
        self.outbox.append((address, payload))
        self.wake()

    @property
    def trial(self) -> Network | None:
        """While it is set, the radio has this network's channel and keys, and not the folder's."""
        return self._trial

    @trial.setter
    def trial(self, network: Network | None) -> None:
        self._trial = network
        self.wake()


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
    liveness: Liveness
    """Which nodes are silent. It is kept up while any listener wants findings."""
    radio: RadioAccess | None
    """None in a collector."""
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
