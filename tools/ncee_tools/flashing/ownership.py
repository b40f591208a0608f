"""Tells ncee's files on a radio from the user's. Paths are lower-case, and relative to /flash."""

import hashlib
import re
from pathlib import PurePosixPath

from ncee_tools.at_client.files import RadioFiles
from ncee_tools.flashing.job import BYTECODES
from rsu_decoder.firmware_image.compiler import compile_image
from rsu_decoder.firmware_image.linker import PACKAGE
from rsu_decoder.firmware_image.sources import APP_FILE, firmware_source

MAIN = "main.py"
APPS = (APP_FILE, APP_FILE.replace(".py", ".mpy"))
_MODULES = rf"(ncee_config|ncee_app|{PACKAGE}/.+)\.m?py"
# How the SHA-256 of release 1's main.py begins, and of its default application in each form.
_EARLIER_STOCK = ("5daf839d498c4d45", "255da9f3f1659ed7", "7bc3a18ea92ced01", "5a1d9af4c9a930f6")


def is_module(path: str) -> bool:
    """Whether it is where a node keeps its firmware, its configuration or its application."""
    return bool(re.fullmatch(f"lib/{_MODULES}", path))


def shadows_firmware(path: str) -> bool:
    """MicroPython looks in /flash before /flash/lib."""
    return bool(re.fullmatch(rf"main\.mpy|{_MODULES}|{PACKAGE}/.+", path))


def is_stock(files: RadioFiles, path: str, size: int) -> bool:
    """Whether MAIN or one of APPS is ncee's own, or as much of it as a cut-off upload left."""
    if not size:
        return True
    source = firmware_source("main" if path == MAIN else "default_app")
    image = {str(PurePosixPath(path).with_suffix(".py")): source}
    forms = [compile_image(image, version).get(path) for version in BYTECODES.values()]
    hashes = {hashlib.sha256(form[:size]).hexdigest() for form in (source, *forms) if form}
    found = files.sha256(path)
    return found in hashes or found.startswith(_EARLIER_STOCK)
