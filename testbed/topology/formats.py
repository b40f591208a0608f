"""Formats that are known and not read, each with the way to one that is."""

import re
from typing import Literal

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.text import TextFile

Flag = Literal["links", "mobility", "paths"]

_FCD = "run sumo with --fcd-output fcd.xml, and give that to --mobility"
_BONNMOTION = "run bm NSFile -f NAME, and give NAME.ns_movements to --mobility"
_AS_GRAPHML = "save it with networkx.write_graphml"
_TABLE = "write each link as src,dst,pdr"
# The mark, what it shows, the way out, and the flag that reads it as it is.
_KNOWN: tuple[tuple[str, str, str, Flag | None], ...] = (
    (
        r"<simconf\b",
        "a Cooja simulation",
        f"take the links of its radio medium, and {_TABLE}",
        None,
    ),
    (r"<routes\b", "a SUMO route file, which has no positions", _FCD, None),
    (r"<net\b", "a SUMO road network", _FCD, None),
    (r"<fcd-export\b", "SUMO's floating-car data", "give it to --mobility", "mobility"),
    (r"<(sumoC|c)onfiguration\b", "a SUMO configuration", _FCD, None),
    (r"<(graphml|gexf)\b", "a graph", "give it to --links", "links"),
    (r"^[ \t]*graph\s*\[\s*$", "a graph in GML", "give it to --links", "links"),
    (
        r"^[ \t]*(strict\s+)?(di)?graph\b[^\n\[,;]*\{",
        "a Graphviz drawing",
        f"read it with networkx.nx_pydot.read_dot, and {_AS_GRAPHML}",
        None,
    ),
    (
        r"^\*vertices\s",
        "a Pajek graph",
        f"read it with networkx.read_pajek, and {_AS_GRAPHML}",
        None,
    ),
    (
        r"^Table: (Topology|Links)",
        "olsrd's txtinfo",
        "save the topology from its jsoninfo or netjson plugin instead",
        None,
    ),
    (
        r'^\[B\.A\.T\.M\.A\.N\. adv|"vis"\s*:\s*\[',
        "the output of batctl or batadv-vis",
        "save the mesh as NetJSON, for example with the netdiff package",
        None,
    ),
    (
        r"<gpx\b",
        "a GPS track",
        f"import it with BonnMotion's GPXImport; then {_BONNMOTION}",
        None,
    ),
    (r"\btimestep_time\b", "SUMO's floating-car data as a table", _FCD, None),
    (r"\$node_ ?\(\d+\) set", "an ns-2 movement file", "give it to --mobility", "mobility"),
    (
        r"\$g\(\d+\) (start|stop)|^set opt\(",
        "SUMO's ns-2 activity or configuration file",
        "give --mobility the file of traceExporter.py --ns2mobility-output",
        None,
    ),
    (
        r"^gain\s+\d+\s+\d+\s+-?\d|\A(\s*\d+[ \t]+\d+[ \t]+-[1-9][\d.]*[ \t]*(\n|\Z)){2}",
        "a TOSSIM file of gains in dB",
        f"turn each gain into a delivery ratio with your noise model, and {_TABLE}",
        None,
    ),
)
_COOJA_POSITIONS = re.compile(r"(\s*#.*\n)*(\s*\d+([ \t]+-?[\d.]+){3}[ \t]*(\n|\Z)){2}")

# A node on each line, as triples of time, x and y.
_BONNMOTION_WAYPOINTS = re.compile(r"(#.*\n|\s)*0(\.0*)?( -?[\d.E-]+){2}( *\n|( -?[\d.E-]+){3})")


def refuse_known(file: TextFile, flag: Flag) -> None:
    head = file.head[:20_000]
    is_xml = head.lstrip().startswith("<")
    # SUMO repeats its configuration in a comment at the top of all that it writes.
    head = re.sub(r"<!--.*?(-->|\Z)", "", head, flags=re.DOTALL)
    for mark, what, fix, reader in _KNOWN:
        if mark.startswith("<") == is_xml and re.search(mark, head, re.MULTILINE | re.IGNORECASE):
            if reader == flag:
                return
            raise InputError(f"{file.path} is {what}; {fix}")
    if flag == "mobility" and _BONNMOTION_WAYPOINTS.match(head):
        raise InputError(f"{file.path} looks like BonnMotion's own format; {_BONNMOTION}")
    if flag == "mobility" and _COOJA_POSITIONS.match(head):
        raise InputError(
            f"{file.path} looks like Cooja's positions (node, time, x, y); write each as "
            '$ns_ at TIME "$node_(N) set X_ X", and the same for Y_'
        )
