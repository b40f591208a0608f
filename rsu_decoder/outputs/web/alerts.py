"""The page's alerts: the findings, and then whatever they leave unexplained. One for each cause."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rsu_decoder.blame.finding import Finding
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network

Alert = dict[str, Any]

WORDS = {
    "bad": "with a bad seal",
    "replay": "replayed",
    "inconsistent": "with a field that no path explains",
}
"""By a record's seal or status."""
_EXPLAINS = {
    "bad_seal": ("bad", "inconsistent"),
    "false_path": ("inconsistent",),
    "loop": ("inconsistent",),
    "replay": ("replay",),
}
_ONE_BY_ONE = 3  # more alerts of a kind than this become one
_MAX_NAMED = 8


def alerts(
    findings: Sequence[Finding],
    marked: Mapping[tuple[str, int], tuple[int, float]],
    silent: Mapping[int, float | None],
    network: Network,
) -> Iterator[Alert]:
    """`marked` has the count and last time of packets, by key of WORDS and source."""
    for one in findings:
        text = one.text[0].upper() + one.text[1:]
        time = one.until or one.since
        yield {"kind": "finding", "text": text, "time": time, "nodes": one.nodes}
    told = {kind for one in findings for kind in _EXPLAINS.get(one.kind, ())}
    victims = {source for one in findings for source in one.sources}
    for kind in sorted(WORDS):
        sources = sorted(source for other, source in marked if other == kind)
        sources = [source for source in sources if kind not in told or source not in victims]
        for group in _groups(sources):
            counts, times = zip(*(marked[kind, source] for source in group), strict=True)
            text = f"{count(sum(counts), 'packet')} from {_named(group, network)} {WORDS[kind]}"
            yield {"kind": kind, "text": text, "time": max(times)}
    for group in _groups([node for node in silent if node not in victims]):
        names = _named(group, network)
        text = f"Nodes {names} are silent" if group[1:] else f"Node {names} is silent"
        heard = [time for node in group if (time := silent[node]) is not None]
        yield {"kind": "silent", "text": text, "time": max(heard, default=None)}


def _groups(nodes: list[int]) -> list[list[int]]:
    return [nodes] if len(nodes) > _ONE_BY_ONE else [[node] for node in nodes]


def _named(nodes: list[int], network: Network) -> str:
    more = f" and {len(nodes) - _MAX_NAMED} more" * (len(nodes) > _MAX_NAMED)
    return ", ".join(map(network.name, nodes[:_MAX_NAMED])) + more
