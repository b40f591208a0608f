"""Settings from flat arguments, so that one test can run over every scheme."""

from rsu_decoder.network.settings import Settings
from rsu_decoder.schemes import SCHEMES


def make_settings(nodes, max_hops, scheme="ncee", symbols=0, id_bits=8, bloom=(), **rest):
    own = {"ncee": (symbols,), "list": (id_bits,), "bloom": bloom}.get(scheme, ())
    return Settings(nodes, max_hops, scheme=SCHEMES[scheme](*own), **rest)
