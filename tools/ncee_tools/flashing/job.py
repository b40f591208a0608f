"""What the user wants a radio to become."""

import ast
import logging
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from node_firmware import wire
from rsu_decoder.common import syntax
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.firmware_image.compiler import (
    Version,
    compile_image,
    compiler_for,
    require_compiler,
)
from rsu_decoder.firmware_image.heap import check_fits
from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.firmware_image.vocabulary import doubtful_names
from rsu_decoder.inputs.text import read_text
from rsu_decoder.network.network import MAX_APP_BYTES, Network
from rsu_decoder.network.radio_setup import AtValue, flashed_settings

APPS_FOLDER = "apps"
BYTECODES: dict[str, Version | None] = {"v5": (1, 12), "v6": (1, 20), "none": None}
"""Each choice, as a MicroPython that loads it."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """With no `bytecode`, the radio's MicroPython decides."""

    network: Network
    node: int
    app: bytes | None = None
    bench: bool = False
    bytecode: str | None = None
    app_file: Path | None = None
    """Where `app` came from, if the folder is to remember it."""
    max_baud: int | None = None

    @property
    def is_rsu(self) -> bool:
        return self.node == wire.RSU

    @property
    def settings(self) -> dict[str, AtValue]:
        """With the network's baud rate. A faster one for an RSU is tried afterwards."""
        return flashed_settings(replace(self.network, rsu_bauds={}), self.node)

    def files(self, python_version: Version | None, *, check_heap: bool = True) -> dict[str, bytes]:
        if self.is_rsu:
            return {}
        version = BYTECODES[self.bytecode] if self.bytecode else python_version
        if self.bytecode:
            require_compiler(version)
        config = self.network.node_config(self.node, bench=self.bench)
        image = node_image(config, self.app)
        files = compile_image(image, version, all_stubs=False)
        try:
            if check_heap:
                check_fits(image, is_bytecode=compiler_for(version) is not None)
        except InputError:
            require_compiler(version)  # if that is missing, installing it is the cure
            raise
        return files

    def record_app(self) -> None:
        """A file from outside the folder is copied in, so that the folder can be moved whole."""
        path, folder = self.app_file, self.network.folder
        if path is None or self.app is None:
            return
        if folder.resolve() not in path.resolve().parents:
            # A copy that differs may be another node's, or may have been edited since.
            names = (f"{path.stem}{f'-{n}' * (n > 1)}.py" for n in count(1))
            copies = (folder / APPS_FOLDER / name for name in names)
            path = next(copy for copy in copies if not copy.exists() or _holds(copy, self.app))
            path.parent.mkdir(exist_ok=True)
            replace_file(path, self.app)
            _log.warning(
                "Note: the application is now kept as %s; edit that file from now on", path
            )
        self.network.with_app(self.node, path)


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.read_bytes() == data


def folder_app(network: Network, node: int) -> bytes | None:
    """The application that [apps] names for this node, checked; None for the default one."""
    path = network.app_path(node) if node != wire.RSU else None
    if path is None:
        return None
    return read_app(path) if path.is_file() else network.app(node)  # which says what is missing


def role(network: Network, node: int) -> str:
    name = network.settings.names.get(node)
    return ("the RSU" if node == wire.RSU else f"node {node}") + (f" ({name})" if name else "")


def read_app(path: Path) -> bytes:
    """The application as UTF-8, once it is seen to be one."""
    if path.is_file() and path.stat().st_size > MAX_APP_BYTES:
        raise InputError(f"{path} is over {MAX_APP_BYTES // 1024} KB, more than a radio can load")
    source = read_text(path, limit=MAX_APP_BYTES)
    try:
        tree = syntax.parse(source)
    except SyntaxError as error:
        raise InputError(f"{path}, line {error.lineno}: {error.msg}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{path} is nested too deeply; simplify it") from None
    if "setup" not in map(_name_bound, ast.walk(tree)):
        raise InputError(f"{path} has no setup(node) function; docs/applications.md shows one")
    if doubtful := doubtful_names(source.encode()):
        names = ", ".join(doubtful)
        _log.warning("Note: not every XBee 3 has %s, which %s uses", names, path)
    return source.encode()


def _name_bound(node: ast.AST) -> str | None:
    match node:
        case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
            return name
        case ast.alias():
            return node.asname or node.name
    return None
