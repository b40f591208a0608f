"""Whether `blame` names a relay that misbehaves, and nobody when none does.

The figures in docs/blame.md come from `python -m testbed.sim.blame_trial FIRST_SEED SEEDS`.
"""

import random
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from rsu_decoder.blame.analysis import findings
from rsu_decoder.blame.finding import Finding
from rsu_decoder.blame.packets import PacketLog
from rsu_decoder.network.network import Network
from rsu_decoder.store.query import Outage
from testbed.sim.api import Attack, DaemonStop, RadioModel, Result, Scenario, make_network, simulate
from testbed.topology.model import Topology
from testbed.topology.random_graphs import random_graph

NODES, MAX_HOPS = 30, 8
_GRAPHS = ("field", "weak", "one-way", "loud-rsu", "hubs")
_RADIOS = (
    RadioModel(transmit="counters"),
    RadioModel(transmit="raises"),
    RadioModel(transmit="silent"),
)

_BURSTS = """
import uos

def setup(node):
    def look():
        if uos.urandom(1)[0] < 21:  # an event about once a minute
            for _ in range(5):
                node.send("car")

    node.every(5000, look)
"""


class Target(NamedTuple):
    """A busy relay of the sound run, and a node that sent through it."""

    relay: int
    source: int


def _attacked(attack: Attack) -> Callable[[Scenario, Target], Scenario]:
    return lambda sound, target: replace(sound, attackers={target.relay: attack})


SOUND: dict[str, Callable[[Scenario, Target], Scenario]] = {
    "steady readings": lambda sound, _: sound,
    "bursts": lambda sound, _: replace(sound, apps=dict.fromkeys(range(1, NODES), _BURSTS)),
    "random times": lambda sound, _: replace(sound, interval_s=60, poisson=True),
    "daemon crashes": lambda sound, _: replace(sound, daemon_stops=[DaemonStop(400, 120, False)]),
    "daemon stops, nodes restart": lambda sound, target: replace(
        sound,
        daemon_stops=[DaemonStop(200, 120)],
        resets=[(target.relay, 500), *((node, 700) for node in range(1, NODES))],
    ),
}
ATTACKED: dict[str, Callable[[Scenario, Target], Scenario]] = {
    "drops all": _attacked(Attack("drop")),
    "drops all from 400 s": _attacked(Attack("drop", since_s=400)),
    "drops one source": lambda sound, target: replace(
        sound, attackers={target.relay: Attack("drop", source=target.source)}
    ),
    "drops a fifth": _attacked(Attack("drop", 0.2)),
    "alters a fifth": _attacked(Attack("alter", 0.2)),
    "rewrites a fifth": _attacked(Attack("rewrite", 0.2)),
}


def findings_of(result: Result, network: Network) -> list[Finding]:
    log = PacketLog()
    log.add(result.records, network)
    outages = [Outage(since, until) for since, until in result.outages]
    return findings(log.packets(), network, result.reports, outages)


def is_named(attacker: int, found: list[Finding]) -> bool:
    """In the first finding, with at most one other node."""
    return bool(found) and attacker in found[0].nodes and len(found[0].nodes) <= 2


def wrongs_another(attacker: int, found: list[Finding]) -> bool:
    """Whether some finding is sure of a culprit, and that is not the attacker."""
    return any(one.sure and one.accuses and attacker not in one.nodes for one in found)


def sound_setting(seed: int) -> tuple[Topology, Scenario]:
    """The seeds take each kind of graph and each behaviour of `transmit` in turn."""
    topology = random_graph(_GRAPHS[seed % len(_GRAPHS)], NODES, seed)
    return topology, Scenario(duration_s=900, seed=seed, radio=_RADIOS[seed % len(_RADIOS)])


def choose_target(network: Network, topology: Topology, scenario: Scenario) -> Target:
    """From the start of a sound run. Busy relays are far likelier, since they stay in use."""
    sound = simulate(network, topology, replace(scenario, duration_s=100))
    pairs = Counter(
        Target(relay, record.source)
        for record in sound.records
        for relay in (record.path or ())[1:-1]
    )
    relayed = sound.summary["relayed"]
    (relay,) = random.Random(scenario.seed).choices(
        list(relayed), [n * n for n in relayed.values()]
    )
    return max((pair for pair in pairs if pair.relay == relay), key=pairs.__getitem__)


def main(first_seed: int, seeds: int) -> None:
    network = make_network(NODES, MAX_HOPS, seed=1)
    tallies: dict[str, Counter[str]] = {name: Counter() for name in SOUND | ATTACKED}
    for seed in range(first_seed, first_seed + seeds):
        topology, scenario = sound_setting(seed)
        target = choose_target(network, topology, scenario)
        for name, change in (SOUND | ATTACKED).items():
            result = simulate(network, topology, change(scenario, target))
            tallies[name].update(score(result, network))
    for name, tally in tallies.items():
        print(f"{name}: " + ", ".join(f"{what} {runs}" for what, runs in tally.items()))


def score(result: Result, network: Network) -> dict[str, int]:
    """An attack that harmed under 20 packets, since routes went elsewhere, is left out."""
    found = findings_of(result, network)
    for attacker, attack in result.summary["attackers"].items():
        if attack["attacked"] < 20:
            return {"left out": 1}
        named, wronged = is_named(attacker, found), wrongs_another(attacker, found)
        return {"runs": 1, "named first": named, "another named as sure": wronged}
    return {"runs": 1, "with a finding": bool(found), "accusing": any(one.accuses for one in found)}


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
