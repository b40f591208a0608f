"""A radio's files and AT settings as a folder, for Digi's own tools."""

import logging
from dataclasses import replace
from pathlib import Path

from ncee_tools.at_client.session import at_text
from ncee_tools.flashing.job import Job, role
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.network.radio_setup import MEANINGS

SETTINGS_LIST = "settings.txt"
_OWNER_ONLY = 0o700
_TWO_IMAGES = "flash/ is bytecode; where ATPYV says 1.12 to 1.18, take flash-v5/ in its place"


def export(job: Job, folder: Path) -> None:
    """The folder holds keys, so only its owner can read it."""
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} exists already; choose a new name, or remove it first")
    images = _images(job)
    files = {f"{top}/{path}": data for top in images for path, data in images[top].items()}
    files[SETTINGS_LIST] = _settings_list(job, has_two_images=len(images) > 1).encode()
    folder.mkdir(_OWNER_ONLY, parents=True, exist_ok=True)
    folder.chmod(_OWNER_ONLY)
    for path, data in files.items():
        for parent in reversed(Path(path).parents):
            (folder / parent).mkdir(_OWNER_ONLY, exist_ok=True)
        replace_file(folder / path, data, private=True)


def _images(job: Job) -> dict[str, dict[str, bytes]]:
    """Source files suit every radio. Where they would not fit its heap, each kind of bytecode."""
    try:
        return {"flash": job.files(None)}
    except InputError:
        if job.bytecode:
            raise
    images = {
        "flash": replace(job, bytecode="v6").files(None),
        "flash-v5": replace(job, bytecode="v5").files(None),
    }
    logging.getLogger(__name__).warning("Note: %s", _TWO_IMAGES)
    return images


def _settings_list(job: Job, *, has_two_images: bool) -> str:
    firmware = job.network.settings.radio.firmware
    lines = [
        f"# ncee export, format 1: {role(job.network, job.node)}, an XBee 3 with {firmware}.",
        "# Values are hexadecimal. Keep this folder secret.",
    ]
    if not job.is_rsu:
        lines.append("# First copy what is in flash/ to the radio's /flash.")
    if has_two_images:
        lines.append(f"# Note that {_TWO_IMAGES}.")
    for name, value in job.settings.items():
        lines += [f"# {MEANINGS[name]}", f"AT{name} {at_text(value)}"]
    return "\n".join([*lines, "# save and restart", "ATWR", "ATFR", ""])
