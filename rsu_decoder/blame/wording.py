"""A culprit and its evidence, as a sentence."""

from collections.abc import Sequence
from typing import NamedTuple

from rsu_decoder.blame.finding import Kind
from rsu_decoder.blame.suspects import Role, Suspect
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network

_DEEDS: dict[Kind, str] = {
    "loss": "loses",
    "bad_seal": "breaks the seal of",
    "false_path": "falsifies the path of",
    "replay": "replays",
}
_TRAFFIC = {
    Role.RELAY: "what it relays",
    Role.LINK: "what it carries",
    Role.SOURCE: "its own packets",
    Role.RADIO: "all that it sends",
}


class Evidence(NamedTuple):
    harmed: int
    carried: int
    sources: int
    elsewhere: float


def accusation(
    kind: Kind, suspects: Sequence[Suspect], evidence: Evidence, network: Network
) -> str:
    names = _names(suspects, network)
    harmed, carried, sources, elsewhere = evidence
    traffic = "what passes there" if names[1:] else _TRAFFIC[suspects[0].role]
    return (
        f"{' or '.join(names)} {_DEEDS[kind]} {percent(harmed / carried)} of {traffic} "
        f"({harmed:,} of {carried:,}, from {count(sources, 'source')}); "
        f"elsewhere {percent(elsewhere)}"
    )


def percent(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.1 else f"{share:.0%}"


def _names(suspects: Sequence[Suspect], network: Network) -> list[str]:
    """Each node once, in its likeliest role."""
    names: dict[tuple[int, ...], str] = {}
    for role, nodes in suspects:
        noun = {Role.LINK: "the link", Role.RELAY: "relay"}.get(role, "node")
        names.setdefault(nodes, f"{noun} {network.spell(nodes)}")
    return list(names.values())
