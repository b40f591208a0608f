"""A file of movement, in any format that we read, as tracks that fit a network."""

import logging
import math
from pathlib import Path
from typing import Literal, NamedTuple

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import printable
from rsu_decoder.inputs.table import read_lines
from rsu_decoder.inputs.text import TextFile
from rsu_decoder.network.settings import MAX_NODES
from testbed.topology.fcd import read_fcd
from testbed.topology.formats import refuse_known
from testbed.topology.ns2 import Trace, parse_movement
from testbed.topology.track import Track

Presence = Literal["auto", "events", "always"]

_log = logging.getLogger(__name__)


class Movement(NamedTuple):
    tracks: dict[str, Track]
    """By the file's names. They become nodes 1, 2, ... in this order."""
    end_s: float


def read_movement(
    path: Path, nodes: int = MAX_NODES, presence: Presence = "auto", until_s: float | None = None
) -> Movement:
    file = TextFile(path, legacy=True)
    refuse_known(file, "mobility")
    is_xml = file.head.lstrip().startswith("<")
    trace = read_fcd(file, until_s) if is_xml else parse_movement(path, read_lines(file))
    if trace.start_s:
        _log.info(
            "the run starts at %.10g s of the file, and times count from there", trace.start_s
        )
    _log.info("%s", _settle_presence(trace, presence))
    tracks = trace.tracks
    if len(tracks) >= nodes and until_s is not None:
        tracks = {name: track for name, track in tracks.items() if track.start_s <= until_s}
    if len(tracks) >= nodes or not tracks:
        raise _no_room(path, sorted(track.start_s for track in tracks.values()), nodes)
    if list(tracks) != [str(index) for index in range(len(tracks))]:
        listed = ", ".join(f"{name} = {node}" for node, name in enumerate(tracks, 1))
        _log.info("the file's vehicles have these ids: %s", printable(listed))
    return Movement(tracks, max((last for _, last in trace.spans.values()), default=0.0))


def _settle_presence(trace: Trace, presence: Presence) -> str:
    """Gives the reading that was used, in words."""
    has_switches = any(track.switches for track in trace.tracks.values())
    if presence == "events" or (presence == "auto" and trace.is_sumos):
        for name, span in trace.spans.items():
            trace.tracks[name].live_between(*span)
        return (
            "each vehicle exists from its first event to its last, as in SUMO; "
            "--presence always keeps all throughout"
        )
    if presence == "auto" and has_switches:
        return "vehicles come and go by the file's switch lines"
    for track in trace.tracks.values():
        track.switches = []
    return (
        "every vehicle is there from start to end; "
        "--presence events keeps each from its first event to its last"
    )


def _no_room(path: Path, starts: list[float], nodes: int) -> InputError:
    if not starts:
        return InputError(f"no vehicle of {path} sets off so early; raise --duration")
    has = f"{len(starts)}{' or more' * (len(starts) == MAX_NODES)}"
    problem = f"{path} has {has} vehicles, and the network has room for {nodes - 1}"
    if len(starts) < MAX_NODES:
        return InputError(f"{problem}; make one with --nodes {len(starts) + 1}")
    fits_s = math.ceil(starts[nodes - 1]) - 1
    fix = (
        f"run its start with --duration {fits_s}" if fits_s >= max(1, starts[0]) else "cut it down"
    )
    return InputError(f"{problem}; none takes over {MAX_NODES - 1}, so {fix}")
