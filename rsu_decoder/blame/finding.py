"""One cause of trouble, and the evidence for it."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, Literal

Kind = Literal[
    "loss", "bad_seal", "false_path", "replay", "loop", "silence",
    "hop_limit", "app_error", "shared_id", "low_supply",
]  # fmt: skip
Cause = Literal["weak_link", "full_queue", "no_route", "drops", "revoked"]

_ACCUSING: tuple[Kind, ...] = ("loss", "bad_seal", "false_path", "replay", "silence")
# A packet that was tampered with is graver than one that was lost, and one that looped arrived.
_GRAVITY: dict[Kind, float] = {"bad_seal": 4, "false_path": 4, "replay": 2, "loop": 0.5}


@dataclass(frozen=True, kw_only=True)
class Finding:
    """docs/blame.md describes each field."""

    nodes: tuple[int, ...]
    kind: Kind
    packets: int
    text: str
    cause: Cause | None = None
    links: tuple[tuple[int, int], ...] = ()
    sources: tuple[int, ...] = ()
    since: float | None = None
    until: float | None = None
    sure: bool = True
    carried: int | None = None

    @property
    def accuses(self) -> bool:
        """Whether it blames its nodes for harm to packets. The other kinds only describe them."""
        return self.kind in _ACCUSING

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {
            "nodes": list(self.nodes),
            "links": [list(link) for link in self.links],
            "sources": list(self.sources),
        }


def gravest_first(found: Iterable[Finding]) -> list[Finding]:
    """A silence that is in doubt comes last, since another finding may be its cause."""

    def rank(one: Finding) -> tuple[bool, float, tuple[int, ...]]:
        is_in_doubt = one.kind == "silence" and not one.sure
        return is_in_doubt, -one.packets * _GRAVITY.get(one.kind, 1), one.nodes

    return sorted(found, key=rank)
