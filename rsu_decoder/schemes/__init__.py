"""The table of schemes. All that the host knows about one is in its file here."""

from rsu_decoder.schemes import bloom, chain, idlist, ncee
from rsu_decoder.schemes.scheme import Scheme

_TABLE: tuple[type[Scheme], ...] = (
    ncee.Ncee,
    bloom.Bloom,
    idlist.IdList,
    chain.Chain,
)
SCHEMES = {scheme.name: scheme for scheme in _TABLE}


def scheme_of_kind(kind: int) -> type[Scheme]:
    return next(scheme for scheme in _TABLE if scheme.kind == kind)


__all__ = [
    "SCHEMES", "bloom", "chain", "delay_model",
    "idlist", "ncee", "scheme", "scheme_of_kind",
]  # fmt: skip
