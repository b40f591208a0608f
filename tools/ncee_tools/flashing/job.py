"""What the user wants a radio to become."""

import ast
import logging
from dataclasses import dataclass
from pathlib import Path

from node_firmware import wire
from rsu_decoder.common import syntax
from rsu_decoder.common.errors import InputError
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
from rsu_decoder.network.network import Network
from rsu_decoder.network.radio_setup import AtValue, flashed_settings

MAX_APP_BYTES = 64 * 1024  # its bytecode must fit in half of a 32 KB heap
BYTECODES: dict[str, Version | None] = {"v5": (1, 12), "v6": (1, 20), "none": None}
"""Each choice, as a MicroPython that loads it."""


@dataclass(frozen=True)
class Job:
    """With no `bytecode`, the radio's MicroPython decides."""

    network: Network
    node: int
    app: bytes | None = None
    bench: bool = False
    bytecode: str | None = None

    @property
    def is_rsu(self) -> bool:
        return self.node == wire.RSU

    @property
    def settings(self) -> dict[str, AtValue]:
        return flashed_settings(self.network, self.node)

    def files(self, python_version: Version | None) -> dict[str, bytes]:
        if self.is_rsu:
            return {}
        version = BYTECODES[self.bytecode] if self.bytecode else python_version
        if self.bytecode:
            require_compiler(version)
        config = self.network.node_config(self.node, bench=self.bench)
        image = node_image(config, self.app)
        files = compile_image(image, version, all_stubs=False)
        check_fits(image, is_bytecode=compiler_for(version) is not None)
        return files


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
        raise InputError(f"{path} has no setup(node) function; docs/hardware.md shows one")
    if doubtful := doubtful_names(source.encode()):
        names = ", ".join(doubtful)
        logging.getLogger(__name__).warning(
            "Note: not every XBee 3 has %s, which %s uses", names, path
        )
    return source.encode()


def _name_bound(node: ast.AST) -> str | None:
    match node:
        case ast.FunctionDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
            return name
        case ast.alias():
            return node.asname or node.name
    return None
