"""The source files that make up one node, by their path under /flash."""

import ast
from functools import cache, lru_cache
from importlib import resources

from node_firmware import schemes
from rsu_decoder.common import syntax
from rsu_decoder.firmware_image.linker import PACKAGE
from rsu_decoder.firmware_image.roles import for_role, role_of
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.schemes import SCHEMES, scheme_of_kind

MAIN_FILE = "main.py"
CONFIG_FILE = "lib/ncee_config.py"
APP_FILE = "lib/ncee_app.py"


@cache
def firmware_source(module: str) -> bytes:
    return resources.files(PACKAGE).joinpath(f"{module}.py").read_bytes()


def node_image(config: NodeConfig, app: bytes | None = None) -> dict[str, bytes]:
    """Each module comes after those that it imports."""
    kinds = [scheme.kind for scheme in SCHEMES.values()] if config.bench else [config.kind]
    carried = {"schemes/" + schemes.load(kind).__name__.rpartition(".")[2]: kind for kind in kinds}
    own = scheme_of_kind(config.kind).firmware_source(config)
    tuned = {name: own for name, kind in carried.items() if kind == config.kind}
    # What the firmware imports inside a function, only some nodes need.
    optional = {
        "seal": config.beacon_seal or config.bench,
        "report": config.report_ms,
        "probe": config.bench,
        "downlink": config.downlink,
        "leaf": config.leaf,
        "routing": not config.leaf,
    }
    wanted = [*carried, *(name for name, is_needed in optional.items() if is_needed)]
    modules: dict[str, bytes] = {}
    role = role_of(config)

    def add(module: str) -> None:
        if module not in modules:
            source = for_role(tuned.get(module) or firmware_source(module), role)
            for imported in _imports(source):
                add(imported)
            modules[module] = source

    for module in ("__init__", "compat", *wanted, "boot"):
        add(module)
    image = {f"lib/{PACKAGE}/{module}.py": source for module, source in modules.items()}
    image[CONFIG_FILE] = config.with_app(app).source().encode()
    image[APP_FILE] = firmware_source("default_app") if app is None else app
    image[MAIN_FILE] = firmware_source("main")
    return image


@lru_cache(64)
def _imports(source: bytes) -> tuple[str, ...]:
    """The firmware's modules that this one imports at its top."""
    root, found = resources.files(PACKAGE), []
    for node in syntax.parse(source).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(PACKAGE):
            base = str(node.module).split(".")[1:]
            for path in ("/".join([*base, alias.name]) for alias in node.names):
                choices = (path, f"{path}/__init__", "/".join(base), "/".join([*base, "__init__"]))
                found.append(next(one for one in choices if root.joinpath(f"{one}.py").is_file()))
    return tuple(found)
