"""A radio's files and AT settings as a folder, for Digi's own tools."""

from pathlib import Path

from ncee_tools.at_client.session import at_text
from ncee_tools.flashing.job import Job, role
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.network.radio_setup import MEANINGS

SETTINGS_LIST = "settings.txt"
_OWNER_ONLY = 0o700


def export(job: Job, folder: Path) -> None:
    """The folder holds keys, so only its owner can read it."""
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise InputError(f"{folder} exists already; choose a new name, or remove it first")
    files = {f"flash/{path}": data for path, data in job.files(None).items()}
    files[SETTINGS_LIST] = _settings_list(job).encode()
    folder.mkdir(_OWNER_ONLY, parents=True, exist_ok=True)
    folder.chmod(_OWNER_ONLY)
    for path, data in files.items():
        for parent in reversed(Path(path).parents):
            (folder / parent).mkdir(_OWNER_ONLY, exist_ok=True)
        replace_file(folder / path, data, private=True)


def _settings_list(job: Job) -> str:
    firmware = job.network.settings.radio.firmware
    lines = [
        f"# ncee export, format 1: {role(job.network, job.node)}, an XBee 3 with {firmware}.",
        "# Values are hexadecimal. Keep this folder secret.",
    ]
    if not job.is_rsu:
        lines.append("# First copy what is in flash/ to the radio's /flash.")
    for name, value in job.settings.items():
        lines += [f"# {MEANINGS[name]}", f"AT{name} {at_text(value)}"]
    return "\n".join([*lines, "# save and restart", "ATWR", "ATFR", ""])
