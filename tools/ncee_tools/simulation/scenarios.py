"""The scenario that the flags of `ncee sim` describe."""

import argparse
import logging
import re
from collections.abc import Container, Mapping
from dataclasses import fields, replace
from logging.handlers import BufferingHandler

from ncee_tools.simulation.run import Run
from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import fold_name
from rsu_decoder.inputs.table import to_ratio
from rsu_decoder.network.network import Network
from testbed.air import RadioModel
from testbed.interpreters.child import find_micropython, need_micropython
from testbed.sim.attacks import ATTACKS, Attack
from testbed.sim.scenario import Scenario
from testbed.sim.station import Power
from testbed.topology.link_file import DEFAULT_PDR, LinkFile, read_links
from testbed.topology.links import LinkTable
from testbed.topology.mobility import Mobility
from testbed.topology.model import Topology, rsu_name
from testbed.topology.movement_file import Presence, read_movement
from testbed.topology.numbering import KnownNodes
from testbed.topology.paths import read_paths

MAX_PACKETS = 5_000_000  # about an hour
_MAX_MICROPYTHON_FRAMES = 50_000  # heard by a node; about ten seconds
_TYPICAL_HOPS, _BEACONS_A_ROUND = 4, 0.6
_AT_SETTINGS = ("RN", "RR", "CA")
_POWER = tuple(one.name for one in fields(Power))
_FIGURES = ("cpu_speed", "rsu_baud", "adapter_ms", *_POWER, *_AT_SETTINGS)
_ATTACK = re.compile(rf"(.+):({'|'.join(ATTACKS)})(?::([^:]*))?", re.IGNORECASE | re.ASCII)


def interpreter(choice: str, frames: float = 0) -> str | None:
    """The path of MicroPython; None for CPython."""
    if choice == "micropython":
        return need_micropython("--interpreter cpython")
    return find_micropython() if choice == "auto" and frames <= _MAX_MICROPYTHON_FRAMES else None


def radio_model(args: argparse.Namespace) -> RadioModel:
    if args.hide_failures and args.transmit not in (None, "silent"):
        raise InputError(f"--hide-failures is --transmit silent, not {args.transmit}; keep one")
    transmit = "silent" if args.hide_failures else args.transmit or RadioModel.transmit
    return RadioModel(args.channel or RadioModel.channel, transmit, args.eagain)


def planned_run(network: Network, args: argparse.Namespace) -> Run:
    """What the readers say of a file is held back until the run is sure: a mistake is one line."""
    readers, notes = logging.getLogger("testbed.topology"), BufferingHandler(1000)
    readers.addHandler(notes)
    readers.propagate = False
    try:
        made = _planned_run(network, args)
    finally:
        readers.removeHandler(notes)
        readers.propagate = True
    for note in notes.buffer:
        readers.handle(note)
    files = {f"{flag}_file": getattr(args, flag) for flag in ("summary", "packets", "pcap")}
    return replace(made, speed=args.speed or (1.0 if args.web else None), **files)


def _planned_run(network: Network, args: argparse.Namespace) -> Run:
    if args.paths:
        return _along_paths(network, args)
    if args.links:
        settle_s = 60.0 if args.settle is None else args.settle
        table, numbering = link_file(network, args)
        routed = _routed(network, args, table, args.duration or settle_s + 300, settle_s)
        return replace(routed, numbering=numbering)
    if args.range is None or not args.rsu:
        raise InputError("--mobility needs the radios' --range in metres, and --rsu X,Y")
    presence: Presence = args.presence or "auto"
    tracks, end_s = read_movement(args.mobility, network.settings.nodes, presence, args.duration)
    moving = Mobility(tracks, args.range, args.rsu, args.pdr or DEFAULT_PDR)
    routed = _routed(network, args, moving, args.duration or end_s or 300, args.settle or 0.0)
    return replace(routed, numbering={name: node for node, name in enumerate(tracks, 1)})


def link_file(network: Network, args: argparse.Namespace) -> LinkFile:
    roll = KnownNodes(network.settings.nodes, network.settings.names, args.root)
    return read_links(
        args.links, roll, pdr=args.pdr, undirected=args.undirected, nearest=args.nearest
    )


def _along_paths(network: Network, args: argparse.Namespace) -> Run:
    settings = network.settings
    paths = read_paths(args.paths, settings.nodes, settings.max_hops, settings.names)
    attackers = _attackers(network, args, {node for path in set(paths) for node in path})
    scenario = replace(
        _common(args),
        paths=paths,
        attackers=attackers,
        micropython=interpreter(args.interpreter, sum(map(len, paths))),
    )
    return Run(LinkTable.desk(range(settings.nodes), args.pdr or 1.0), scenario, not attackers)


def _routed(
    network: Network,
    args: argparse.Namespace,
    topology: Topology,
    duration_s: float,
    settle_s: float,
) -> Run:
    interval_s = args.interval or 10.0
    if settle_s >= duration_s:
        raise InputError(
            f"the run ends at {duration_s:g} s and sending starts at {settle_s:g} s; "
            "raise --duration or lower --settle"
        )
    present = {node for _, node, _ in topology.switches()}
    rsus = {rsu_name(index): -index for index in range(topology.rsus)}
    off = [(_radio(network, word, present, rsus), time_s) for word, time_s in args.off]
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
    # Each beacon is heard by every neighbour, so a dense mesh costs far more than its packets.
    links = sum(len(topology.reach(node, duration_s / 2)) for node in present)
    heard = (_TYPICAL_HOPS * packets * len(present) + _BEACONS_A_ROUND * beacons * links) / senders
    scenario = replace(
        _common(args),
        duration_s=duration_s,
        settle_s=settle_s,
        interval_s=interval_s,
        off=off,
        attackers=_attackers(network, args, present),
        clocks_s=_clocks(args, rsus),
        micropython=interpreter(args.interpreter, heard),
    )
    return Run(topology, scenario)


def _common(args: argparse.Namespace) -> Scenario:
    """What a run of any kind takes from the flags."""
    known = {name.lower(): name for name in _FIGURES}
    figures = {}
    for word, value in args.assume:
        if word.lower() not in known:
            raise InputError(f"--assume {word}: give one of {', '.join(_FIGURES)}")
        figures[known[word.lower()]] = value
    power = Power(**{name: figures.pop(name) for name in _POWER if name in figures})
    at_settings = {name: round(figures.pop(name)) for name in _AT_SETTINGS if name in figures}
    return Scenario(
        seed=args.seed, radio=radio_model(args), power=power, at_settings=at_settings, **figures
    )


def _clocks(args: argparse.Namespace, rsus: Mapping[str, int]) -> list[float]:
    if len(args.clock) not in (0, len(rsus)) or len(args.clock) == 1:
        raise InputError("--clock is for several RSUs; give it once for each, in the same order")
    return list(args.clock)


def _radio(network: Network, word: str, present: Container[int], rsus: Mapping[str, int]) -> int:
    if fold_name(word) in rsus:
        return rsus[fold_name(word)]
    if re.fullmatch(r"rsu\d*|0", fold_name(word)) and word not in network.settings.names.values():
        if len(rsus) == 1 and fold_name(word) in ("rsu", "0"):
            return wire.RSU
        raise InputError(f"--off {word}: say which RSU, as one of {', '.join(rsus)}")
    return _node(network, word, present)


def _node(network: Network, word: str, present: Container[int]) -> int:
    node = network.find_node(word)
    if node == wire.RSU:
        raise InputError(f"{word} is the RSU; give --attack a relay, and --off {rsu_name(0)}")
    if node not in present:
        raise InputError(f"node {word} is not in the file; give --off and --attack one that is")
    return node


def _attackers(
    network: Network, args: argparse.Namespace, present: Container[int]
) -> dict[int, Attack]:
    attackers: dict[int, Attack] = {}
    for text in args.attack:
        match = _ATTACK.fullmatch(text.strip())
        if not match:
            kinds = ", ".join(ATTACKS)
            raise InputError(f"--attack {text}: write NODE:KIND[:SHARE], with one of {kinds}")
        word, kind, share = match.groups("1")
        ratio = to_ratio(share)
        if not ratio:
            raise InputError(f"--attack {text}: write a share above 0 and up to 1, as 0.2 or 20%")
        attack = Attack(kind.lower(), ratio)
        if attackers.setdefault(_node(network, word, present), attack) != attack:
            raise InputError(f"--attack gives node {word} two kinds or shares; keep one")
    return attackers
