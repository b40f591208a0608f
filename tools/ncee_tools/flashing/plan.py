"""What must change on a radio, and which of its files are ncee's. Making a plan only reads.

Paths are lower-case, and relative to /flash.
"""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath

from ncee_tools.at_client.files import RadioFiles
from ncee_tools.at_client.identity import Identity
from ncee_tools.at_client.session import RefusedError, Session
from ncee_tools.flashing.job import BYTECODES, Job, role
from node_firmware import wire
from rsu_decoder.common.errors import RadioError
from rsu_decoder.firmware_image.compiler import compile_image
from rsu_decoder.firmware_image.linker import PACKAGE
from rsu_decoder.firmware_image.sources import APP_FILE, MAIN_FILE, firmware_source
from rsu_decoder.network.radio_setup import WRITE_ONLY, AtValue, file_room, line_baud

APPS = (APP_FILE, APP_FILE.replace(".py", ".mpy"))
_MODULES = rf"(ncee_config|ncee_app|{PACKAGE}/.+)\.m?py"
_PUSHED = r"lib/ncee_(?:(\d+)\.\w+|try)"
# The start of the SHA-256 of each earlier release's main.py and default application (three forms).
_EARLIER_STOCK = (
    *("5daf839d498c4d45", "255da9f3f1659ed7", "7bc3a18ea92ced01", "5a1d9af4c9a930f6"),
    *("c4b7e7a4664c4de9", "9fe24a337766d799", "ff8e770b1431e4cd", "b98d15cca56303af"),
)
_NOT_ON_EVERY_MODULE = ("DM", "BT", "C8", "TO", "RN")
OLDER_MODULES_CA = 0x50  # CA goes no further on an S2C


@dataclass
class Plan:
    upload: dict[str, bytes] = field(default_factory=dict, repr=False)
    unchanged: list[str] = field(default_factory=list)
    remove: list[str] = field(default_factory=list)
    erase_bundle: bool = False
    format: bool = False
    wanted: dict[str, AtValue] = field(default_factory=dict, repr=False)
    """The settings that this radio has, of those that its role needs."""
    settings: dict[str, tuple[int, AtValue]] = field(default_factory=dict)
    """What each setting that differs is, and what it should be."""
    warnings: list[str] = field(default_factory=list)
    """What the user must agree to."""
    notes: list[str] = field(default_factory=list)
    """What the user should know, though flashing again can undo it."""

    @property
    def changes_code(self) -> bool:
        return bool(self.upload or self.remove or self.erase_bundle or self.format)


def make_plan(session: Session, identity: Identity, job: Job, *, format: bool = False) -> Plan:
    wanted = job.files(identity.python_version, check_heap=not identity.runs_cpython)
    plan = Plan(warnings=_id_warnings(identity, job), wanted=settings_for(session, identity, job))
    plan.settings = differing_settings(session, plan.wanted)
    if job.is_rsu and session.line.baud == line_baud(job.network, identity.address):
        plan.settings.pop("BD", None)  # the faster rate that an earlier flash chose
    if "SA" not in plan.wanted:
        plan.notes.append(
            "this firmware cannot refuse remote AT commands from the network's radios"
        )
    if (
        job.is_rsu
        and job.network.rsu_addresses
        and identity.address not in job.network.rsu_addresses
    ):
        plan.notes.append("this radio joins the network's other RSU radios")
    if (
        job.is_rsu
        and job.network.settings.node.downlink
        and plan.settings.keys() & {"ID", "CH"} == {"CH"}
    ):
        plan.warnings.append(
            f"the nodes may still be on channel {plan.settings['CH'][0]}, which this radio would "
            "leave; 'ncee push' moves them and this radio together"
        )
    if not job.is_rsu and (channel := job.network.tuning.channel) != plan.wanted["CH"]:
        plan.notes.append(f"the network is on channel {channel} until 'ncee push' moves it")
    if format:
        plan.format, plan.upload = True, wanted
    else:
        try:
            _compare_files(RadioFiles(session), job, wanted, plan)
        except RefusedError as error:
            if not job.is_rsu:  # which needs no file system
                raise RadioError(
                    f"{error}: its file system needs formatting; add --format, which erases it"
                ) from error
    if not job.is_rsu and _has_bundle(session):
        plan.erase_bundle = True
        plan.warnings.append("the radio's bundled code, which could run first, would be erased")
    return plan


def settings_for(session: Session, identity: Identity, job: Job) -> dict[str, AtValue]:
    """Those of the job's settings that this module has, in the range that it takes."""
    wanted = job.settings
    if not (session.has("*S") and session.has("SA")):
        wanted = {name: value for name, value in wanted.items() if name[0] != "*" and name != "SA"}
    for name in (*_NOT_ON_EVERY_MODULE, *["PS"] * job.is_rsu):
        if name in wanted and not session.has(name):
            del wanted[name]
    if not identity.is_xbee3:
        wanted["CA"] = min(int(wanted["CA"]), OLDER_MODULES_CA)
    return wanted


def differing_settings(
    session: Session, settings: Mapping[str, AtValue]
) -> dict[str, tuple[int, AtValue]]:
    wanted = {name: value for name, value in settings.items() if name not in WRITE_ONLY}
    found = {name: session.number(name) for name in wanted}
    return {name: (found[name], value) for name, value in wanted.items() if found[name] != value}


def _compare_files(files: RadioFiles, job: Job, wanted: dict[str, bytes], plan: Plan) -> None:
    sizes = files.sizes()
    for path, data in wanted.items():
        if sizes.get(path) == len(data) and files.holds(path, data):
            plan.unchanged.append(path)
        else:
            plan.upload[path] = data
    # A stale .py hides a new .mpy, and a radio that stops being a node must not keep its keys.
    plan.remove = [path for path in sizes if is_module(path) and path not in wanted]
    # What was pushed would override the folder. The newest goes first, so that its room returns.
    plan.remove[:0] = sorted(filter(is_pushed, sizes), key=_push_order, reverse=True)
    theirs = [path for path in sizes if wanted and _shadows_firmware(path)]
    plan.remove += theirs
    # A flash that was cut off leaves files too, but not a node that starts by itself.
    is_running = ("PS" in plan.settings) == job.is_rsu
    if "ID" in plan.settings and is_running and any(map(is_module, sizes)):
        plan.notes.append(
            f"this radio leaves the network with PAN id 0x{plan.settings['ID'][0]:04X}"
        )
    differing = {path: size for path, size in sizes.items() if path not in plan.unchanged}
    if MAIN_FILE in differing:
        is_our_main = _is_stock(files, MAIN_FILE, sizes[MAIN_FILE])
        if wanted and not is_our_main:
            theirs.append(MAIN_FILE)
        elif is_our_main and not wanted:
            plan.remove.append(MAIN_FILE)
    plan.warnings += [f"/flash/{path} is not ncee's, and would be lost" for path in theirs]
    plan.warnings += [
        f"/flash/{path} is not the default application, and would be lost"
        + ("" if job.is_rsu else " (--app installs your own)")
        for path in APPS
        if job.app is None and path in differing and not _is_stock(files, path, sizes[path])
    ]
    others = [path for path in sizes if path not in (*wanted, *plan.remove)]
    _check_room(files, plan, others, sum(file_room(sizes[p]) for p in filter(is_pushed, sizes)))


def _check_room(files: RadioFiles, plan: Plan, others: list[str], returned: int) -> None:
    """`returned` is the room of pushed files, which lie at the end unless a program wrote more."""
    needed = sum(file_room(len(data)) for data in plan.upload.values())
    free = files.free_bytes() if needed else None
    if free is not None and free + returned < needed:
        among_them = f" ({len(others)} not ncee's, such as {others[0]})" if others else ""
        raise RadioError(
            f"the radio has {free} bytes free and needs {needed}, and only formatting gives space "
            f"back; add --format, which erases every file{among_them}"
        )


def _has_bundle(session: Session) -> bool:
    try:
        return int(session.ask_at_length("PYB", r"\D*(\d+) bytes.*|.*[Bb]undle.*")[1] or 0) > 0
    except RefusedError:
        return False


def _id_warnings(identity: Identity, job: Job) -> list[str]:
    network, warnings = job.network, []
    rsus = [(wire.RSU, address) for address in network.earlier_rsus]
    for node, address in (*network.addresses.items(), *rsus):
        if node == job.node and address != identity.address and not job.is_rsu:
            warnings.append(
                f"{role(network, node)} is already the radio {address.hex().upper()}, "
                "which must never be switched on beside this one"
            )
        elif node != job.node and address == identity.address:
            warnings.append(f"this radio is already {role(network, node)}, and would stop being so")
    return warnings


def is_module(path: str) -> bool:
    """Whether it is where a node keeps its firmware, its configuration or its application."""
    return bool(re.fullmatch(f"lib/{_MODULES}", path))


def is_pushed(path: str) -> bool:
    """Whether it came over the air."""
    return bool(re.fullmatch(_PUSHED, path))


def _push_order(path: str) -> float:
    return float(re.findall(_PUSHED, path)[0] or "inf")


def _shadows_firmware(path: str) -> bool:
    """MicroPython looks in /flash before /flash/lib."""
    return bool(re.fullmatch(rf"main\.mpy|{_MODULES}|{PACKAGE}/.+", path))


def _is_stock(files: RadioFiles, path: str, size: int) -> bool:
    """Whether MAIN_FILE or one of APPS is ncee's own, or as much of it as a cut-off upload left."""
    if not size:
        return True
    source = firmware_source("main" if path == MAIN_FILE else "default_app")
    image = {str(PurePosixPath(path).with_suffix(".py")): source}
    forms = [compile_image(image, version).get(path) for version in BYTECODES.values()]
    hashes = {hashlib.sha256(form[:size]).hexdigest() for form in (source, *forms) if form}
    found = files.sha256(path)
    return found in hashes or found.startswith(_EARLIER_STOCK)
