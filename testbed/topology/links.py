"""Links that do not change, from a table of src, dst and pdr."""

from collections.abc import Iterable, Mapping
from itertools import permutations
from pathlib import Path

from node_firmware.wire import RSU
from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import Row, read_lines, split_cells, to_node, to_number

_COLUMNS = ("src", "dst", "pdr")
_SYNONYMS = {
    **dict.fromkeys(("source", "from", "tx", "sender"), "src"),
    **dict.fromkeys(("destination", "dest", "to", "rx", "receiver"), "dst"),
    "prr": "pdr",
}
_SEPARATORS = (";", "\t", "|", ",", None)


class LinkTable:
    moves = False

    def __init__(self, links: Mapping[tuple[int, int], float]) -> None:
        self.links = links
        self._reach: dict[int, dict[int, float]] = {}
        for (src, dst), pdr in sorted(links.items()):
            self._reach.setdefault(dst, {})
            heard_by = self._reach.setdefault(src, {})
            if pdr:
                heard_by[dst] = pdr
        self.rsus = 1 - min([RSU, *self._reach])

    @classmethod
    def desk(cls, nodes: Iterable[int], pdr: float = 1.0) -> "LinkTable":
        """Every radio hears every other."""
        return cls(dict.fromkeys(permutations(nodes, 2), pdr))

    def reach(self, node: int, time_s: float) -> Mapping[int, float]:
        return self._reach.get(node, {})

    def switches(self) -> list[tuple[float, int, bool]]:
        return [(0.0, node, True) for node in sorted(self._reach) if node > RSU]


def read_links(path: Path, nodes: int) -> LinkTable:
    lines = list(read_lines(path))
    start, separator, header = _find_table(path, lines)
    links: dict[tuple[int, int], float] = {}
    for line in lines[start:]:
        row = split_cells(line, separator)
        if not any(row.cells) or _names(row) == header:
            continue
        if any(row.cells[len(header) :]):
            raise row.error("more cells than columns; write decimals with a point, as in 0.95")
        cells = dict(zip(header, row.cells, strict=False))
        if missing := [name for name in _COLUMNS if not cells.get(name)]:
            raise row.error(f"no value for {missing[0]}; each row needs src, dst and pdr")
        link = to_node(row, cells["src"], nodes), to_node(row, cells["dst"], nodes)
        pdr = _ratio(row, cells["pdr"])
        if link[0] == link[1]:
            raise row.error(f"node {link[0]} is linked to itself; remove the row")
        if links.setdefault(link, pdr) != pdr:
            raise row.error(f"the link {link[0]} to {link[1]} has another pdr above; keep one")
    if not any(dst == RSU for _, dst in links):
        raise InputError(f"{path} has no link to node 0, the RSU; add one, or renumber the nodes")
    return LinkTable(links)


def _names(row: Row) -> list[str]:
    return [_SYNONYMS.get(cell.lower(), cell.lower()) for cell in row.cells]


def _find_table(path: Path, lines: list[Row]) -> tuple[int, str | None, list[str]]:
    """Where the data starts, below any title, with its separator and its columns' names."""
    for index, line in enumerate(lines[:100]):
        for separator in _SEPARATORS:
            row = split_cells(line, separator)
            names = _names(row)
            if all(names.count(name) == 1 for name in _COLUMNS):
                return index + 1, separator, names
            numbers = [to_number(cell) for cell in row.cells[:2]]
            if len(row.cells) >= 3 and None not in numbers:
                if index:
                    _check_is_title(lines[index - 1], separator)
                return index, separator, list(_COLUMNS)
    raise InputError(f"{path} has no table of links; start it with the header src,dst,pdr")


def _check_is_title(line: Row, separator: str | None) -> None:
    """Skipping a mistyped row would lose a link, and skipping a header might reverse them all."""
    names = list(filter(None, _names(split_cells(line, separator))))
    if len(names) >= 3 and sum(to_number(name) is not None for name in names[:3]) >= 2:
        raise line.error("neither a link nor a header; each row needs src, dst and pdr")
    if (
        (separator and len(names) >= 3)
        or len({*names} & {*_COLUMNS}) >= 2
        or any(name in line.cells[0].lower() for name in _COLUMNS)
    ):
        raise line.error("the header must name src, dst and pdr once each")


def _ratio(row: Row, text: str) -> float:
    value = to_number(text.removesuffix("%").strip())
    if value is not None and text.endswith("%"):
        value = round(value / 100, 12)
    if value is None or not 0 <= value <= 1:
        raise row.error(f"pdr {text[:20]!r} is not a ratio from 0 to 1, or a percentage with %")
    return value
