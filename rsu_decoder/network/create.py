"""Makes a network, in memory or as a folder."""

import os
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from rsu_decoder.codebook.storage import save_codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.network import settings_file
from rsu_decoder.network.network import (
    CODEBOOK_FILE,
    SECRETS_FILE,
    SETTINGS_FILE,
    Network,
    check_room,
    codebook_owner,
)
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.secrets import UPDATE_SECRET_FILE, Secrets
from rsu_decoder.network.seeds import seeded_secrets
from rsu_decoder.network.settings import Settings
from rsu_decoder.schemes.scheme import Scheme


def new_network(
    settings: Settings, seed: int | None = None, progress: Progress = silent
) -> Network:
    """A network with no folder yet."""
    if settings.max_hops >= settings.nodes:
        settings = replace(settings, max_hops=settings.nodes - 1)  # no path is longer
    nodes, hops, scheme = settings.nodes, settings.max_hops, settings.scheme
    check_room(replace(settings, scheme=scheme.first_try(nodes, hops)))  # before the slow part
    secrets = Secrets.random() if seed is None else seeded_secrets(settings, seed)
    entropy = int.from_bytes(secrets.derive("codebook"), "big")
    scheme, codebook = scheme.design(nodes, hops, entropy, partial(leaves_room, settings), progress)
    pan_id = int.from_bytes(secrets.derive("pan")[:2], "big") % 0x7FFF + 1
    settings = replace(settings, scheme=scheme, radio=replace(settings.radio, pan_id=pan_id))
    return Network(Path(), settings, secrets, codebook, {})


def create_network(
    folder: Path, settings: Settings, seed: int | None = None, progress: Progress = silent
) -> Network:
    """`folder` must be new or empty, and is left as it was if anything fails."""
    _check_free(folder)
    with ExitStack() as undo:
        for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            missing.mkdir(exist_ok=True)
            undo.callback(_remove_if_empty, missing)
        network = new_network(settings, seed, progress)
        _check_free(folder)  # that may have taken a while
        try:
            (folder / SECRETS_FILE).touch(0o600, exist_ok=False)  # of two at once, one gets this
        except FileExistsError:
            raise _taken(folder) from None
        for name in (SECRETS_FILE, UPDATE_SECRET_FILE, CODEBOOK_FILE, SETTINGS_FILE):
            undo.callback((folder / name).unlink, missing_ok=True)
        network.secrets.save(folder / SECRETS_FILE)
        if network.codebook:
            save_codebook(folder / CODEBOOK_FILE, network.codebook, codebook_owner(network.secrets))
        # Last, since this file is what makes the folder a network.
        replace_file(folder / SETTINGS_FILE, settings_file.render(network.settings).encode())
        undo.pop_all()
    return Network.open(folder)


def leaves_room(settings: Settings, scheme: Scheme) -> bool:
    return NodeConfig.shared(replace(settings, scheme=scheme)).max_payload > 0


def _check_free(folder: Path) -> None:
    if os.path.lexists(folder) and not (folder.is_dir() and not any(folder.iterdir())):
        raise _taken(folder)


def _taken(folder: Path) -> InputError:
    if (folder / SETTINGS_FILE).exists():
        return InputError(
            f"{folder} exists already, and holds a network; choose a new name, "
            "or add nodes to it with 'ncee grow'"
        )
    return InputError(f"{folder} exists already; name a new or empty folder")


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
