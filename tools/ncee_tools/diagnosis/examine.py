"""The order of an examination.

Nothing is saved on the radio. The self-test stops a node's program, and a reset starts it again;
if the doctor is cut off in between, the firmware's watchdog does that within a minute.
"""

import contextlib
import platform
from collections.abc import Generator, Iterator
from importlib.metadata import version

from ncee_tools.at_client.files import RadioFiles
from ncee_tools.at_client.identity import check_suitable, identify
from ncee_tools.at_client.repl_client import REPL_MODE, RawRepl, RemoteError, watch_start
from ncee_tools.at_client.serial_line import FACTORY_BAUD, LineLostError
from ncee_tools.at_client.session import RefusedError, Session, at_text, open_session
from ncee_tools.diagnosis.comparison import compare
from ncee_tools.diagnosis.finding import Finding
from ncee_tools.diagnosis.selftest import SelfTest
from ncee_tools.flashing.job import BYTECODES
from ncee_tools.flashing.ownership import MAIN, is_module
from rsu_decoder.common.errors import RadioError
from rsu_decoder.firmware_image.compiler import compiler_for
from rsu_decoder.network.network import Network
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.radio_setup import MEANINGS, WRITE_ONLY
from rsu_decoder.network.settings import RadioSettings


def describe_host(network: Network | None) -> Iterator[Finding]:
    system = f"{platform.system()} {platform.machine()}"
    compilers = [name for name, python in BYTECODES.items() if compiler_for(python)]
    yield Finding(
        "host",
        "ok",
        f"ncee {version('ncee')}, Python {platform.python_version()}, {system}, "
        f"mpy-cross: {' and '.join(compilers) or 'none'}",
    )
    if network:
        settings = network.settings
        yield Finding(
            "network",
            "ok",
            f"{settings.nodes} nodes, {settings.max_hops} hops, {settings.scheme.name}, seal "
            f"{settings.seal}, {settings.radio.firmware}; "
            f"{len(network.addresses)} radios on record",
        )


def examine(port: str, network: Network | None) -> Iterator[Finding]:
    baud = (network.settings.radio if network else RadioSettings()).baud
    try:
        with open_session(port, [baud, FACTORY_BAUD]) as session:
            yield Finding("port", "ok", f"a radio answers at {session.line.baud} baud")
            yield from _examine_radio(session, network)
    except RadioError as error:
        yield Finding("radio", "fail", str(error))


def _examine_radio(session: Session, network: Network | None) -> Iterator[Finding]:
    identity = identify(session)
    yield Finding("module", "ok", f"{identity}; {identity.python or 'no MicroPython'}")
    check_suitable(identity, network, as_node=False)
    if not identity.can_be_node:
        yield Finding("module", "note", "it can be the RSU's radio, but not a node")
    settings = _read_settings(session)
    yield Finding("AT values", "ok", " ".join(f"{n}={at_text(v)}" for n, v in settings.items()))
    try:
        hashes = _hash_our_files(RadioFiles(session)) if identity.python else {}
    except RefusedError as error:
        hashes = {}
        yield Finding("files", "note", f"{error}; a node needs 'ncee flash --format'")
    config = None
    if hashes and settings["AP"] == REPL_MODE:
        config = yield from _test_node(session, starts_itself=bool(settings["PS"]))
        yield _frame_size(settings["NP"], config)
    elif hashes or not network:
        why = "AP is not 4; flash it again" if hashes else "this radio is not a node"
        yield Finding("self-test", "fail" if hashes else "note", f"not run: {why}")
    if network:
        yield from compare(network, identity, settings, hashes, config)


def _read_settings(session: Session) -> dict[str, int]:
    settings = {}
    for name in (*MEANINGS, "NP"):
        if name not in (*WRITE_ONLY, "*S"):
            with contextlib.suppress(RefusedError):  # each firmware lacks some
                settings[name] = session.number(name)
    return settings


def _hash_our_files(files: RadioFiles) -> dict[str, str]:
    sizes = files.sizes()
    paths = list(filter(is_module, sizes))
    if paths and MAIN in sizes:
        paths.append(MAIN)
    return {path: files.sha256(path) for path in paths}


def _test_node(
    session: Session, *, starts_itself: bool
) -> Generator[Finding, None, NodeConfig | None]:
    config = None
    try:
        test = SelfTest(RawRepl(session))
        config = test.config
        yield from test.run()
    except LineLostError:
        raise
    except RadioError as error:
        cause = f"its configuration does not load ({error}); flash it again"
        yield Finding("self-test", "fail", cause if isinstance(error, RemoteError) else str(error))
    finally:
        session.reset()
    if not starts_itself:
        yield Finding("restart", "fail", "it does not start by itself (PS is 0); flash it again")
    elif (start := watch_start(session.line)).node is None:
        yield Finding("restart", "fail", f"it does not start: {start.error}; flash it again")
    elif start.error:
        yield Finding("restart", "fail", f"it relays, but its application fails: {start.error}")
    else:
        yield Finding("restart", "ok", f"node {start.node} is running again")
    return config


def _frame_size(most: int, config: NodeConfig | None) -> Finding:
    if config and most < config.frame_bytes:
        shortfall = f"{most} bytes, under the {config.frame_bytes} that the network counts on"
        return Finding("frame size", "fail", f"{shortfall}; the longest payloads will be lost")
    return Finding("frame size", "ok", f"{most} bytes")
