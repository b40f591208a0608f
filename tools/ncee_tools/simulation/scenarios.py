"""The scenario that the flags of `ncee sim` describe."""

import argparse
from collections.abc import Container

from ncee_tools.simulation.run import Scenario
from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.network.network import Network
from testbed.interpreters.child import find_micropython, need_micropython
from testbed.sim.attacks import ATTACKS
from testbed.topology.links import LinkTable, read_links
from testbed.topology.mobility import Mobility
from testbed.topology.model import Topology
from testbed.topology.movement_file import read_movement
from testbed.topology.paths import read_paths

MAX_PACKETS = 5_000_000  # about an hour
_MAX_MICROPYTHON_FRAMES = 100_000  # about half a minute
_TYPICAL_HOPS, _TYPICAL_NEIGHBOURS = 4, 10


def interpreter(choice: str, frames: float = 0) -> str | None:
    """The path of MicroPython; None for CPython."""
    if choice == "micropython":
        return need_micropython("--interpreter cpython")
    return find_micropython() if choice == "auto" and frames <= _MAX_MICROPYTHON_FRAMES else None


def scenario(network: Network, args: argparse.Namespace) -> Scenario:
    if args.paths:
        return _along_paths(network, args)
    if args.links:
        settle_s = 60.0 if args.settle is None else args.settle
        topology = read_links(args.links, network.settings.nodes)
        return _routed(network, args, topology, args.duration or settle_s + 300, settle_s)
    if args.range is None or args.rsu is None:
        raise InputError("--mobility needs the radios' --range in metres, and --rsu X,Y")
    tracks, end_s = read_movement(args.mobility)
    if len(tracks) >= network.settings.nodes:
        raise InputError(
            f"{args.mobility} has {len(tracks)} vehicles, and the network has room for "
            f"{network.settings.nodes - 1}; make one with --nodes {len(tracks) + 1}"
        )
    moving = Mobility(tracks, args.range, args.rsu, args.pdr or 0.95)
    return _routed(network, args, moving, args.duration or end_s or 300, args.settle or 0.0)


def _along_paths(network: Network, args: argparse.Namespace) -> Scenario:
    settings = network.settings
    paths = read_paths(args.paths, settings.nodes, settings.max_hops, settings.names)
    attackers = _attackers(network, args, {node for path in set(paths) for node in path})
    return Scenario(
        LinkTable.desk(range(settings.nodes), args.pdr or 1.0),
        lambda world, progress: world.send_along(paths, progress),
        interpreter(args.interpreter, sum(map(len, paths))),
        over_pty=not attackers,
        speed=_speed(args),
        attackers=attackers,
    )


def _routed(
    network: Network,
    args: argparse.Namespace,
    topology: Topology,
    duration_s: float,
    settle_s: float,
) -> Scenario:
    interval_s = args.interval or 10.0
    if settle_s >= duration_s:
        raise InputError(
            f"the run ends at {duration_s:g} s and sending starts at {settle_s:g} s; "
            "raise --duration or lower --settle"
        )
    present = {node for _, node, _ in topology.switches()}
    off = [(_node(network, word, present), time_s) for word, time_s in args.off]
    if late := [time_s for _, time_s in off if time_s > duration_s]:
        raise InputError(f"--off at {late[0]:g} s is after the end, at {duration_s:g} s")
    senders = network.settings.nodes - 1
    packets = senders * (duration_s - settle_s) / interval_s
    beacons = senders * duration_s / network.settings.routing.beacon_s
    if packets + beacons > MAX_PACKETS:
        raise InputError(
            f"the run would send {packets + beacons:,.0f} packets and beacons, and the limit is "
            f"{MAX_PACKETS:,}; lower --duration or raise --interval"
        )
    return Scenario(
        topology,
        lambda world, progress: world.run_routed(duration_s, interval_s, settle_s, off, progress),
        interpreter(args.interpreter, _TYPICAL_HOPS * packets + _TYPICAL_NEIGHBOURS * beacons),
        over_pty=False,
        speed=_speed(args),
        attackers=_attackers(network, args, present),
    )


def _speed(args: argparse.Namespace) -> float | None:
    return args.speed or (1.0 if args.web else None)


def _node(network: Network, word: str, present: Container[int]) -> int:
    node = network.find_node(word)
    if node == wire.RSU:
        raise InputError("--off and --attack are for nodes other than the RSU")
    if node not in present:
        raise InputError(f"node {word} is not in the file; give --off and --attack one that is")
    return node


def _attackers(
    network: Network, args: argparse.Namespace, present: Container[int]
) -> dict[int, str]:
    attackers: dict[int, str] = {}
    for text in args.attack:
        word, _, attack = text.rpartition(":")
        if not word or attack.lower() not in ATTACKS:
            raise InputError(f"--attack {text}: write NODE:KIND, with one of {', '.join(ATTACKS)}")
        if attackers.setdefault(_node(network, word, present), attack.lower()) != attack.lower():
            raise InputError(f"--attack gives node {word} two kinds; keep one")
    return attackers
