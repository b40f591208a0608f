"""The flags that describe a simulated run, and the run that they describe."""

import argparse
import logging
import re
from collections.abc import Callable, Container, Mapping
from dataclasses import fields, replace
from logging.handlers import BufferingHandler
from pathlib import Path

from ncee_tools import console
from ncee_tools.simulation.run import PlannedRun
from node_firmware import wire
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import fold_name
from rsu_decoder.inputs.table import to_ratio
from rsu_decoder.network.network import Network
from testbed.air import CHANNELS, TRANSMIT_BEHAVIOURS, RadioModel
from testbed.interpreters.child import find_micropython, need_micropython
from testbed.sim.attacks import ATTACKS, Attack
from testbed.sim.power import Power
from testbed.sim.scenario import Scenario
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
_metres = console.number(-1e9, 1e9)
_ATTACK = re.compile(rf"(.+):({'|'.join(ATTACKS)})(?::([^:]*))?", re.IGNORECASE | re.ASCII)

_log = logging.getLogger(__name__)


def add_topology_flags(add: Callable[..., object]) -> None:
    add("--links", type=Path, metavar="FILE", help="route over a table, a log or a JSON graph")
    add("--mobility", type=Path, metavar="FILE", help="route among the vehicles of ns-2 or SUMO")
    add("--root", metavar="NAME", help="the RSU among the file's nodes; the others get ids")
    add("--undirected", action="store_true", help="each row of --links means both directions")
    add(
        "--nearest",
        action="store_true",
        help="of a mesh too large for the network, keep the nodes nearest the RSU",
    )
    add(
        "--presence",
        choices=("auto", "events", "always"),
        type=str.lower,
        help="vehicles exist between their first and last event, or always (default: by the file)",
    )
    add("--range", type=console.number(0.001, 1e9), metavar="METRES", help="of a radio")
    add(
        "--rsu",
        type=_place,
        action="append",
        default=[],
        metavar="X,Y",
        help="an RSU's place among the vehicles; repeatable",
    )
    add(
        "--pdr",
        type=console.number(0.01, 1),
        metavar="P",
        help="the chance that a frame arrives where the file has none (paths: 1, else 0.95)",
    )


def add_radio_flags(add: Callable[..., object]) -> None:
    add(
        "--channel",
        choices=CHANNELS,
        type=str.lower,
        help="of two frames that overlap, the first mostly survives (default), neither, or both",
    )
    add(
        "--transmit",
        choices=TRANSMIT_BEHAVIOURS,
        type=str.lower,
        help="a failed send raises, is counted in EA and EC (default), or leaves no sign",
    )
    add("--hide-failures", action="store_true", help="the worst radio: --transmit silent")
    add("--eagain", action="store_true", help="a send is refused while the last one is queued")
    add(
        "--assume",
        type=_figure,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a figure of the model, such as rsu_baud=115200 or sleep_ua=5; repeatable",
    )


def _place(text: str) -> complex:
    x, comma, y = text.partition(",")
    if not comma:
        raise argparse.ArgumentTypeError(f"{text!r} is not a place like 2330,1510")
    return complex(_metres(x), _metres(y))


def _figure(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not a name and a number, like sleep_ua=5")
    return name.strip().replace("-", "_"), console.number(0, 1e9)(value)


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


def planned_run(network: Network, args: argparse.Namespace) -> PlannedRun:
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
    speed = args.speed or (1.0 if args.web else None)
    return replace(made, speed=speed, starts_now=bool(args.web), **files)


def _planned_run(network: Network, args: argparse.Namespace) -> PlannedRun:
    if args.paths:
        return _along_paths(network, args)
    topology, numbering, end_s = read_topology(network, args, args.duration)
    settle_s = args.settle if args.settle is not None else 60.0 if args.links else 0.0
    duration_s = args.duration or end_s or 300 + (settle_s if args.links else 0)
    return replace(_routed(network, args, topology, duration_s, settle_s), numbering=numbering)


def read_topology(
    network: Network, args: argparse.Namespace, until_s: float | None = None
) -> tuple[Topology, Mapping[str, int], float | None]:
    """Of --links or --mobility, with the ids that the file's nodes got, and when a trace ends."""
    if args.links:
        return *link_file(network, args), None
    if args.range is None or not args.rsu:
        raise InputError("--mobility needs the radios' --range in metres, and --rsu X,Y")
    presence: Presence = args.presence or "auto"
    tracks, end_s = read_movement(args.mobility, network.settings.nodes, presence, until_s)
    numbering = {name: node for node, name in enumerate(tracks, 1)}
    return Mobility(tracks, args.range, args.rsu, args.pdr or DEFAULT_PDR), numbering, end_s


def link_file(network: Network, args: argparse.Namespace) -> LinkFile:
    known = KnownNodes(network.settings.nodes, network.settings.names, args.root)
    return read_links(
        args.links, known, pdr=args.pdr, undirected=args.undirected, nearest=args.nearest
    )


def _along_paths(network: Network, args: argparse.Namespace) -> PlannedRun:
    settings = network.settings
    paths = read_paths(args.paths, settings.nodes, settings.max_hops, settings.names)
    attackers = _attackers(network, args, {node for path in set(paths) for node in path})
    scenario = replace(
        common_scenario(args),
        paths=paths,
        attackers=attackers,
        micropython=interpreter(args.interpreter, sum(map(len, paths))),
    )
    return PlannedRun(
        LinkTable.desk(range(settings.nodes), args.pdr or 1.0), scenario, not attackers
    )


def _routed(
    network: Network,
    args: argparse.Namespace,
    topology: Topology,
    duration_s: float,
    settle_s: float,
) -> PlannedRun:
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
    if args.interval and any(map(network.app_path, present)):
        _log.info("nodes with an application in [apps] keep its pace, whatever --interval says")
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
        common_scenario(args),
        duration_s=duration_s,
        settle_s=settle_s,
        interval_s=interval_s,
        off=off,
        attackers=_attackers(network, args, present),
        clocks_s=_clocks(args, rsus),
        micropython=interpreter(args.interpreter, heard),
    )
    return PlannedRun(topology, scenario)


def common_scenario(args: argparse.Namespace) -> Scenario:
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
