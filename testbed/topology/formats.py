"""Formats that are known and not read, each with the way to one that is."""

import re
from typing import Literal

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.text import TextFile

Flag = Literal["links", "mobility", "paths"]

_FCD = "run sumo with --fcd-output fcd.xml, and give that to --mobility"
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
    (r"<(graphml|gexf)\b", "a graph in XML", "save it with networkx.node_link_data, as JSON", None),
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


def refuse_known(file: TextFile, flag: Flag) -> None:
    head = file.head[:20_000]
    is_xml = head.lstrip().startswith("<")
    # SUMO repeats its configuration in a comment at the top of all that it writes.
    head = re.sub(r"<!--.*?(-->|\Z)", "", head, flags=re.DOTALL)
    for mark, what, fix, reader in _KNOWN:
        if mark.startswith("<") == is_xml and re.search(mark, head, re.MULTILINE):
            if reader == flag:
                return
            raise InputError(f"{file.path} is {what}; {fix}")
    if flag == "mobility" and _COOJA_POSITIONS.match(head):
        raise InputError(
            f"{file.path} looks like Cooja's positions (node, time, x, y); write each as "
            '$ns_ at TIME "$node_(N) set X_ X", and the same for Y_'
        )
