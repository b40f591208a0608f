"""Whether `blame` names a relay that misbehaves, and nobody when none does."""

import random
from typing import Any

from rsu_decoder.blame.analysis import findings
from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.packets import PacketLog
from rsu_decoder.network.network import Network
from testbed.sim.attacks import Attack
from testbed.sim.trial import Trial, run_trial
from testbed.topology.model import Topology

_DURATION_S = 600.0
_BUSY = 100  # packets that a relay must carry


def findings_of(trial: Trial, network: Network) -> list[Finding]:
    log = PacketLog()
    log.add(trial.records, network)
    return findings(log.packets(), network, trial.reports)


def is_named(attacker: int, found: list[Finding]) -> bool:
    """In the first finding, with at most one other node."""
    return bool(found) and attacker in found[0].nodes and len(found[0].nodes) <= 2


def blame_trial(network: Network, topology: Topology, attack: Attack, seed: int) -> dict[str, Any]:
    """A sound run, and then one in which one of its busy relays attacks."""
    sound = run_trial(network, topology, duration_s=_DURATION_S, seed=seed)
    busy = [node for node, packets in sound.summary["relayed"].items() if packets >= _BUSY]
    relay = random.Random(seed).choice(busy)
    attacked = run_trial(
        network, topology, duration_s=_DURATION_S, seed=seed, attackers={relay: attack}
    )
    return {
        "accused_when_sound": bool(findings_of(sound, network)),
        "carried": attacked.summary["attackers"][relay]["relayed"],
        "named": is_named(relay, findings_of(attacked, network)),
    }
