"""The source files that make up one node, by their path under /flash."""

from importlib import resources

from node_firmware import schemes
from node_firmware.schemes import ncee
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.schemes import SCHEMES, scheme_of_kind

_CORE = ("__init__", "compat", "wire", "beacon", "link", "routing", "relay", "node", "boot")


def firmware_source(module: str) -> bytes:
    return resources.files("node_firmware").joinpath(f"{module}.py").read_bytes()


def node_image(config: NodeConfig, app: bytes | None = None) -> dict[str, bytes]:
    """Only main.py must stay a source file; the others may be compiled."""
    kinds = [scheme.kind for scheme in SCHEMES.values()] if config.bench else [config.kind]
    carried = [schemes.load(kind).__name__.rpartition(".")[2] for kind in kinds]
    modules = [*_CORE, "schemes/__init__", *(f"schemes/{scheme}" for scheme in carried)]
    if "ncee" in carried and hasattr(ncee, "form"):
        modules.append(f"schemes/ncee_{ncee.form(config)}")
    if config.report_ms:
        modules.append("report")
    if config.beacon_seal or config.bench:
        modules.append("seal")
    if config.bench:
        modules += ["bench", "probe"]
    image = {f"lib/node_firmware/{module}.py": firmware_source(module) for module in modules}
    for kind, module in zip(kinds, carried, strict=True):
        if tuned := scheme_of_kind(kind).firmware_source(config):
            image[f"lib/node_firmware/schemes/{module}.py"] = tuned
    image["lib/ncee_config.py"] = config.source().encode()
    image["lib/ncee_app.py"] = firmware_source("default_app") if app is None else app
    image["main.py"] = firmware_source("main")
    return image
