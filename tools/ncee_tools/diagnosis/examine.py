"""The order of an examination.

No setting is saved on the radio, and the self-test deletes the files that it writes. It stops a
node's program, and a reset starts that again. If the doctor is cut off in between, the firmware's
watchdog resets the radio within a minute.
"""

import contextlib
import platform
import sys
from collections.abc import Generator, Iterator
from importlib.metadata import version
from pathlib import Path

from ncee_tools.at_client.files import RadioFiles
from ncee_tools.at_client.identity import check_suitable, identify
from ncee_tools.at_client.repl_client import REPL_MODE, RawRepl, RemoteError, watch_start
from ncee_tools.at_client.serial_line import FACTORY_BAUD, Line, LineLostError
from ncee_tools.at_client.session import RefusedError, Session, at_text, open_session
from ncee_tools.diagnosis.comparison import compare
from ncee_tools.diagnosis.selftest import CheckResult, SelfTest
from ncee_tools.flashing.job import BYTECODES
from ncee_tools.flashing.plan import is_module, is_pushed
from rsu_decoder.common.errors import RadioError
from rsu_decoder.firmware_image.compiler import compiler_for
from rsu_decoder.firmware_image.sources import MAIN_FILE
from rsu_decoder.network.network import Network
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.radio_setup import FAST_RSU_BAUD, MEANINGS, WRITE_ONLY
from rsu_decoder.network.settings import RadioSettings
from rsu_decoder.serial_api.port import ask_low_latency

_DIGI_PREFIX = bytes.fromhex("0013A200")
_USB_SERIAL = Path("/sys/bus/usb-serial/devices")


def describe_host(network: Network | None) -> Iterator[CheckResult]:
    system = f"{platform.system()} {platform.machine()}"
    compilers = [name for name, python in BYTECODES.items() if compiler_for(python)]
    yield CheckResult(
        "host",
        "ok",
        f"ncee {version('ncee')}, Python {platform.python_version()}, {system}, "
        f"mpy-cross: {' and '.join(compilers) or 'none'}",
    )
    if network:
        settings = network.settings
        yield CheckResult(
            "network",
            "ok",
            f"{settings.nodes} nodes, {settings.max_hops} hops, {settings.scheme.name}, seal "
            f"{settings.seal}, {settings.radio.firmware}; "
            f"{len(network.addresses)} radios on record",
        )


def examine(port: str, network: Network | None) -> Iterator[CheckResult]:
    baud = (network.settings.radio if network else RadioSettings()).baud
    rsu_bauds = network.rsu_bauds.values() if network else [FAST_RSU_BAUD]
    try:
        with open_session(port, [baud, FACTORY_BAUD, *rsu_bauds]) as session:
            yield CheckResult("port", "ok", f"a radio answers at {session.line.baud} baud")
            yield check_adapter(session.line)
            yield from _examine_radio(session, network)
    except RadioError as error:
        yield CheckResult("radio", "fail", str(error))


def check_adapter(line: Line, devices: Path = _USB_SERIAL) -> CheckResult:
    """An FTDI adapter holds short frames for its latency timer, which the daemon asks to cut."""
    if "://" in line.name:
        fix = "if the RSU is behind it, set its adapter's latency timer to 1 ms on that machine"
        return CheckResult("adapter", "note", f"a network port; {fix}")
    if sys.platform != "linux":
        where = (
            "Device Manager, the port's Properties, Port Settings, Advanced"
            if sys.platform == "win32"
            else "FTDI's own driver, or use an adapter with another chip"
        )
        fix = f"if it is the RSU's, set the latency timer to 1 ms in {where}"
        return CheckResult(
            "adapter", "note", f"an FTDI adapter holds packets for up to 16 ms; {fix}"
        )
    ask_low_latency(line.port)
    timer = devices / Path(line.name).resolve().name / "latency_timer"
    try:
        timer_ms = int(timer.read_text())
    except (OSError, ValueError):
        return CheckResult("adapter", "ok", "it has no latency timer")
    if timer_ms <= 2:
        return CheckResult("adapter", "ok", f"it holds packets for at most {timer_ms} ms")
    return CheckResult(
        "adapter",
        "note",
        f"it holds packets for up to {timer_ms} ms, and refuses low latency; if it is the RSU's, "
        f"run 'echo 1 | sudo tee {timer}' (docs/troubleshooting.md has a rule that lasts)",
    )


def _examine_radio(session: Session, network: Network | None) -> Iterator[CheckResult]:
    identity = identify(session)
    yield CheckResult("module", "ok", f"{identity}; {identity.python or 'no MicroPython'}")
    check_suitable(identity, network, as_node=False)
    if not identity.can_be_node:
        yield CheckResult("module", "note", "it can be the RSU's radio, but not a node")
    if not identity.address.startswith(_DIGI_PREFIX):
        fix = "so 'ncee send' and 'ncee push' cannot reach it, nor pass through it"
        yield CheckResult("address", "note", f"it does not begin with 0013A200, {fix}")
    settings = _read_settings(session)
    yield CheckResult("AT values", "ok", " ".join(f"{n}={at_text(v)}" for n, v in settings.items()))
    try:
        hashes = _hash_our_files(RadioFiles(session)) if identity.python else {}
    except RefusedError as error:
        hashes = {}
        yield CheckResult("files", "note", f"{error}; a node needs 'ncee flash --format'")
    test = None
    if hashes and settings["AP"] == REPL_MODE:
        test = yield from _test_node(session, starts_itself=bool(settings["PS"]))
        yield _frame_size(settings["NP"], test.config if test else None)
    elif hashes or not network:
        why = "AP is not 4; flash it again" if hashes else "this radio is not a node"
        yield CheckResult("self-test", "fail" if hashes else "note", f"not run: {why}")
    if network:
        yield from compare(network, identity, settings, hashes, test)


def _read_settings(session: Session) -> dict[str, int]:
    settings = {}
    for name in (*MEANINGS, "NP"):
        if name not in (*WRITE_ONLY, "*S"):
            with contextlib.suppress(RefusedError):  # each firmware lacks some
                settings[name] = session.number(name)
    return settings


def _hash_our_files(files: RadioFiles) -> dict[str, str]:
    """Those that were pushed are only listed."""
    sizes = files.sizes()
    paths = list(filter(is_module, sizes))
    if paths and MAIN_FILE in sizes:
        paths.append(MAIN_FILE)
    return {path: files.sha256(path) for path in paths} | dict.fromkeys(
        filter(is_pushed, sizes), ""
    )


def _test_node(
    session: Session, *, starts_itself: bool
) -> Generator[CheckResult, None, SelfTest | None]:
    test, free_bytes = None, RadioFiles(session).free_bytes()
    try:
        test = SelfTest(RawRepl(session))
        yield from test.run()
        yield _flash_space(free_bytes, RadioFiles(session).free_bytes())
    except LineLostError:
        raise
    except RadioError as error:
        cause = f"its configuration does not load ({error}); flash it again"
        yield CheckResult(
            "self-test", "fail", cause if isinstance(error, RemoteError) else str(error)
        )
    finally:
        session.reset()
    if not starts_itself:
        yield CheckResult(
            "restart", "fail", "it does not start by itself (PS is 0); flash it again"
        )
    elif (start := watch_start(session.line)).node is None:
        yield CheckResult("restart", "fail", f"it does not start: {start.error}; flash it again")
    elif start.error:
        yield CheckResult("restart", "fail", f"it relays, but its application fails: {start.error}")
    else:
        yield CheckResult("restart", "ok", f"node {start.node} is running again")
    return test


def _flash_space(before: int | None, after: int | None) -> CheckResult:
    """Free bytes on each side of the self-test, whose files were the last in the file system."""
    if before is None or after is None:
        return CheckResult("flash space", "note", "the radio does not say")
    if after < before:
        loss = f"the test's deleted files still take {before - after:,}, against Digi's guide"
        return CheckResult("flash space", "note", f"{after:,} bytes free; {loss}")
    return CheckResult("flash space", "ok", f"{after:,} bytes free")


def _frame_size(most: int, config: NodeConfig | None) -> CheckResult:
    if config and most < config.frame_bytes:
        shortfall = f"{most} bytes, under the {config.frame_bytes} that the network counts on"
        return CheckResult("frame size", "fail", f"{shortfall}; the longest payloads will be lost")
    return CheckResult("frame size", "ok", f"{most} bytes")
