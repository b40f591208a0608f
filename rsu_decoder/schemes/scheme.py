"""What the host asks of a scheme. An instance is the scheme with its settings."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from node_firmware.interfaces import Config
from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.common.progress import Progress
from rsu_decoder.recovery.result import Recovery


class Packet(NamedTuple):
    raw: bytes
    source: int
    seq: int
    hops: int
    payload: bytes
    field: bytes


PathFinder = Callable[[Packet, int | None], Recovery]
"""From a packet and its last relay, if known."""


class Context(NamedTuple):
    """What a scheme may know of its network. `keys` has each node's."""

    nodes: int
    max_hops: int
    codebook: Codebook | None
    keys: Sequence[bytes]
    spell: Callable[[Iterable[int]], str]

    @property
    def longest(self) -> int:
        return min(self.max_hops, self.nodes - 1)


class Errors(NamedTuple):
    words: str
    rate: float = 0.0
    basis: Literal["proved", "sampled", "forecast"] = "proved"
    sampled_paths: int | None = None
    warning: str | None = None
    loops: str | None = None
    """What is known about packets that went round a loop."""


@dataclass(frozen=True)
class Scheme(ABC):
    """Each field is a `schema.setting`: a key of network.toml, and a flag of `ncee init`."""

    name: ClassVar[str]
    kind: ClassVar[int]
    """In each packet, and in the firmware's table."""
    has_section: ClassVar[bool] = False
    """Whether its settings stand under [name] in network.toml."""
    has_codebook: ClassVar[bool] = False
    uses_sha256: ClassVar[bool] = False
    hides_path: ClassVar[bool] = True
    """Whether a listener needs a secret, or many packets, to read the route."""
    is_own_seal: ClassVar[bool] = False
    """Whether its field proves payload and path, so that packets need no tags."""
    signs_any_edge: ClassVar[bool] = False
    """Whether a flashed node can send to any id, so that growth needs none flashed again."""

    @classmethod
    def sized(cls, nodes: int, hops: int, **chosen: Any) -> "Scheme":
        """With what the user left open filled in. Raises InputError where nothing fits."""
        return cls(**chosen)

    @classmethod
    def rivals(cls, nodes: int, hops: int, field_bytes: int) -> Sequence["Scheme"]:
        """What the delay bench sets against an NCEE field of this mean size."""
        return [cls.sized(nodes, hops)]

    @classmethod
    def firmware_source(cls, config: Config) -> bytes | None:
        """A module written for this node, to stand in place of the one in node_firmware."""
        return None

    @property
    def parameters(self) -> tuple[int, ...]:
        """For the firmware: at most three, the first below 65,536 and the others below 256."""
        return astuple(self)

    def toml(self) -> str:
        return "\n".join(f"{name} = {value}" for name, value in vars(self).items())

    def first_try(self, nodes: int, hops: int) -> "Scheme":
        """The size that `design` tries first."""
        return self

    def design(
        self, nodes: int, hops: int, entropy: int, fits: "Fits", progress: Progress
    ) -> tuple["Scheme", Codebook | None]:
        """The slow part of making a network."""
        return self, None

    @abstractmethod
    def embed_instructions(self, nodes: int, hops: int) -> int:
        """A forecast of the delay bench's mean for one hop, for those who cannot run it."""

    def hop_instructions(self, nodes: int, hops: int) -> Sequence[float]:
        """The same for each hop in turn."""
        return [self.embed_instructions(nodes, hops)] * hops

    def check_nodes(self, nodes: int, *, growing: bool = False) -> None:  # noqa: B027
        """Raise if these settings cannot serve so many."""

    @abstractmethod
    def describe(self, context: Context) -> str: ...

    @abstractmethod
    def errors(self, context: Context) -> Errors: ...

    @abstractmethod
    def finder(self, context: Context, algorithm: str, list_size: int) -> PathFinder:
        """Only a scheme with a codebook is asked for another algorithm than exact."""


Fits = Callable[[Scheme], bool]
"""Whether these settings leave room for a payload."""
