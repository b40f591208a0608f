"""Adds nodes to a network, so that radios in the field keep working.

No signature, key or field size changes, so neither does the network's tag. The codebook is saved
before the settings: a network opens with a codebook that has nodes to spare, and growing again
after a crash between the two keeps that codebook.
"""

from dataclasses import replace

from rsu_decoder.codebook.storage import save_codebook
from rsu_decoder.codebook_design.choose import grow_codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.network.network import CODEBOOK_FILE, SETTINGS_FILE, Network, codebook_owner
from rsu_decoder.network.settings_file import edit_settings
from rsu_decoder.network.write_lock import write_lock


def grown_network(network: Network, nodes: int, progress: Progress = silent) -> Network:
    """The network with `nodes` nodes in all. Nothing is written."""
    settings, codebook = network.settings, network.codebook
    if nodes <= settings.nodes:
        raise InputError(
            f"{network.folder} has {settings.nodes} nodes already; "
            "give the new total, counting the RSU"
        )
    settings.scheme.check_nodes(nodes, growing=True)
    if codebook is not None:
        entropy = int.from_bytes(network.secrets.derive("codebook", codebook.nodes, nodes), "big")
        codebook = grow_codebook(codebook, nodes, settings.max_hops, entropy, progress)
    return replace(network, settings=replace(settings, nodes=nodes), codebook=codebook)


def save_growth(before: Network, after: Network) -> None:
    folder = before.folder
    with write_lock(folder):
        if _sizes(Network.open(folder)) != _sizes(before):
            raise InputError(f"{folder} was grown meanwhile; run this again if it is too small")
        if after.codebook is not None:
            save_codebook(folder / CODEBOOK_FILE, after.codebook, codebook_owner(after.secrets))
        edit_settings(folder / SETTINGS_FILE, ("nodes",), after.settings.nodes)


def free_to_choose(network: Network) -> list[int]:
    """The nodes that would send through a newcomer, once they have been flashed again."""
    routing = network.settings.routing
    if routing.links:
        return []
    return [node for node in range(1, network.settings.nodes) if node not in routing.next_hop]


def _sizes(network: Network) -> tuple[int, int | None]:
    return network.settings.nodes, network.codebook.nodes if network.codebook else None
