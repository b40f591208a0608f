"""What happens in a simulated run, and what its radios are like."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath
from rsu_decoder.schemes.delay_model import SPEED
from testbed.air import RadioModel
from testbed.sim.attacks import ATTACKS, Attack
from testbed.sim.power import Power
from testbed.topology.model import Topology
from testbed.topology.track import MAX_DURATION_S


class DaemonStop(NamedTuple):
    """The RSU's radio stays on meanwhile, and goes on acknowledging. `rsu` counts from 0."""

    at_s: float
    for_s: float
    clean: bool = True
    rsu: int = 0


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """docs/simulator.md describes each field."""

    duration_s: float = 360.0
    settle_s: float = 60.0
    interval_s: float | None = 10.0
    poisson: bool = False
    sources: Collection[int] | None = None
    payload_bytes: int | None = None
    apps: Mapping[int, str] = field(default_factory=dict)
    paths: Sequence[NodePath] = ()
    seed: int = 0

    off: Sequence[tuple[int, float]] = ()
    resets: Sequence[tuple[int, float]] = ()
    daemon_stops: Sequence[DaemonStop] = ()
    attackers: Mapping[int, Attack] = field(default_factory=dict)
    clocks_s: Sequence[float] = ()

    radio: RadioModel = RadioModel()
    at_settings: Mapping[str, int] = field(default_factory=dict)
    cpu_speed: float = SPEED
    rsu_baud: int | None = None
    adapter_ms: float = 1.0
    power: Power = Power()
    firmware: Mapping[int, Path] = field(default_factory=dict)
    micropython: str | None = None

    def check(self, network: Network, topology: Topology) -> None:
        """Raise an InputError for what this network and topology cannot do."""
        if not isinstance(network, Network):
            raise InputError("the network must come from make_network or open_network")
        if not hasattr(topology, "reach"):
            raise InputError("the topology must be a LinkTable, or come from read_vehicles")
        settings = network.settings
        present = {node for _, node, _ in topology.switches()}
        rsus = range(0, -topology.rsus, -1)
        if strangers := present.difference(range(settings.nodes)):
            raise InputError(
                f"the topology has node {max(strangers)}, and the network's ids end at "
                f"{settings.nodes - 1}; make a larger network"
            )
        for node in (*rsus, *present):
            for other, chance in topology.reach(node, 0).items():
                if not 0 <= chance <= 1:
                    raise InputError(
                        f"the link from {node} to {other} has {chance!r}; give a chance from 0 to 1"
                    )
        for attack in self.attackers.values():
            if attack.kind not in ATTACKS or not 0 <= attack.share <= 1:
                raise InputError(f"{attack}: give a share up to 1, and one of {', '.join(ATTACKS)}")
        named = {
            "sources": self.sources or (),
            "apps": self.apps,
            "paths": {node for path in self.paths for node in path[:-1]},
            "off": [node for node, _ in self.off if node not in rsus],
            "resets": [node for node, _ in self.resets],
            "attackers": self.attackers,
            "firmware": self.firmware,
        }
        for name, nodes in named.items():
            if absent := set(nodes) - present:
                raise InputError(f"{name} has node {absent.pop()!r}, which the topology lacks")
        room = network.shared_config.max_payload
        limits = {
            "duration_s": (1e-3, MAX_DURATION_S),
            "settle_s": (0, MAX_DURATION_S),
            "interval_s": (1e-3, 86400),
            "payload_bytes": (0, room),
            "cpu_speed": (0.1, math.inf),
            "rsu_baud": (1200, 10**7),
            "adapter_ms": (0, 1000),
        }
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                raise InputError(f"{name} is {value!r}; give a value from {low:g} to {high:g}")
        if any(path[-1:] != (wire.RSU,) or len(path) < 2 for path in map(tuple, self.paths)):
            raise InputError("each of paths must run from a node to 0, the RSU")
        if len(self.clocks_s) not in (0, len(rsus)):
            raise InputError(f"clocks_s needs one entry for each of the {len(rsus)} RSUs")
        if any(-stop.rsu not in rsus for stop in self.daemon_stops):
            raise InputError(f"daemon_stops can name only RSUs 0 to {len(rsus) - 1}")
        for folder in self.firmware.values():
            if not (folder / "boot.py").is_file():
                raise InputError(f"{folder} has no boot.py; give a release's node_firmware folder")
