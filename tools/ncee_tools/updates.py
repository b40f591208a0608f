"""What `ncee push` and `ncee rekey` share: one at a time, the question, and the summary."""

import logging
import sys
from collections.abc import Callable
from functools import partial

from ncee_tools.at_client import choice
from ncee_tools.console import progress
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import process_lock
from rsu_decoder.common.words import printable
from rsu_decoder.downlink.client import FolderCourier
from rsu_decoder.downlink.updates import Updater, UpdateSummary, name_nodes
from rsu_decoder.network.network import Network

_BUSY = "another 'ncee push' or 'ncee rekey' is at work on this folder; let it finish"


def run_update(
    network: Network, work: Callable[[Updater], UpdateSummary], *, changed: str, yes: bool
) -> int:
    """Returns the exit status. `changed` heads the list of nodes that were."""
    with (
        FolderCourier(network) as courier,
        process_lock(network.folder / ".push-lock", _BUSY),
        progress() as show,
    ):
        try:
            updater = Updater(network, courier, partial(_confirm, yes=yes), show)
            summary = work(updater)
        except KeyboardInterrupt:
            logging.getLogger(__name__).warning("Stopped; run the same command again to finish")
            raise
    for heading, nodes in ((changed, summary.changed), ("Already so", summary.unchanged)):
        if nodes:
            print(f"{heading}: {name_nodes(network, nodes)}.")
    for node, why in sorted(summary.problems.items()):
        print(printable(f"Node {network.name(node)}: {why}."))
    for name in summary.rsus_behind:
        print(printable(f"An RSU is left behind ({name}): copy secrets.json to its folder."))
    if updater.has_moved:
        print(
            "secrets.json has changed: back it up, and copy it to any folder that you flash from."
        )
    if summary.free_flash:
        node = min(summary.free_flash, key=summary.free_flash.__getitem__)
        least = summary.free_flash[node] // 1024
        print(f"Room for updates: {least} KB of flash on node {network.name(node)}, the fullest.")
    return 1 if summary.problems or summary.rsus_behind else 0


def _confirm(lines: list[str], *, yes: bool) -> None:
    if sys.stderr.isatty():
        print(file=sys.stderr)  # below the progress bar
    for line in lines:
        print(printable(line), flush=True)
    if yes:
        return
    if not choice.can_ask():
        raise InputError("nothing was changed; add --yes to go ahead")
    if not choice.agrees("Go ahead?"):
        raise InputError("stopped; nothing more was changed")
