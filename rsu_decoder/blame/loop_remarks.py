"""Reads a loop back from a record's `detail`, the only place where most schemes store it."""

import re

from rsu_decoder.common.errors import InputError
from rsu_decoder.network.network import Network
from rsu_decoder.recovery.result import NodePath

_WALK = re.compile(r"routing loop(?:: |.*?on the route )([^;]+)")


def loop_in(detail: str, network: Network) -> NodePath | None:
    """The whole walk, from its source to the RSU."""
    match = _WALK.search(detail)
    if not match:
        return None
    words = match[1].split(" → ")[:-1]
    try:
        walk = tuple(map(network.find_node, words))
    except InputError:  # a node has been renamed since
        return None
    return (*walk, 0) if len(set(walk)) < len(walk) and all(walk) else None
