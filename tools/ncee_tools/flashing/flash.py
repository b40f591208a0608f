"""One radio's flash from first to last: look, ask, install, record.

Every step can be cut off and made again. While files change, the radio's autostart is saved as off,
so a half-written node never runs. The last save is the one that turns it on.
"""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ncee_tools.at_client.files import RadioFiles
from ncee_tools.at_client.identity import Identity, check_suitable, identify
from ncee_tools.at_client.repl_client import NO_OUTPUT, REPL_MODE, Start, watch_start
from ncee_tools.at_client.search import UPLOAD_BAUD
from ncee_tools.at_client.session import Session, at_text
from ncee_tools.flashing.fast_line import speed_up
from ncee_tools.flashing.job import BYTECODES, Job, role
from ncee_tools.flashing.plan import Plan, differing_settings, make_plan
from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.firmware_image.compiler import compiler_for, require_compiler
from rsu_decoder.firmware_image.linker import PACKAGE
from rsu_decoder.network.radio_setup import FAST_RSU_BAUD

_log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    identity: Identity
    plan: Plan


def survey(session: Session, job: Job, *, format: bool = False) -> Outcome:
    """Changes nothing."""
    identity = identify(session)
    check_suitable(identity, job.network, as_node=not job.is_rsu)
    return Outcome(identity, make_plan(session, identity, job, format=format))


def flash(
    session: Session,
    job: Job,
    confirm: Callable[[list[str]], None],
    progress: Progress = silent,
    *,
    format: bool = False,
) -> Outcome:
    """`confirm` is given any warnings before the first change, and raises to refuse."""
    job.network.check_writable()
    progress("Reading the radio", 0, 0)
    identity, plan = survey(session, job, format=format)
    if plan.warnings:
        confirm(plan.warnings)
    for note in plan.notes:
        _log.warning("Note: %s", note)
    if plan.upload and not job.bytecode:
        _note_missing_compiler(identity)
    try:
        start = _install(session, job, plan, progress)
        for bytecode in [] if job.bytecode else _other_forms(identity):
            if not (start and ".mpy" in (start.error or "")):
                break
            _log.warning(
                "The radio refused the bytecode (%s); trying --bytecode %s", start.error, bytecode
            )
            job = replace(job, bytecode=bytecode)
            plan = make_plan(session, identity, job)
            start = _install(session, job, plan, progress)
    except KeyboardInterrupt:
        _log.warning("Stopped part-way; run the same command again to finish")
        raise
    job.network.with_address(job.node, identity.address, _free_flash(session, job))
    job.record_app()
    if start:
        _check_start(start, job)
    else:
        _choose_baud(session, job, identity.address, progress)
    return Outcome(identity, plan)


def _install(session: Session, job: Job, plan: Plan, progress: Progress) -> Start | None:
    """How the node started; None for the RSU, which runs no program."""
    if plan.changes_code:
        _stop_program(session, progress)
        _change_code(session, plan, progress)
    progress("Saving settings", 0, 0)
    session.change_baud(job.network.settings.radio.baud)
    for name, value in plan.wanted.items():
        if name != "BD":
            session.set(name, value)
    session.ask("WR")
    progress("Restarting", 0, 0)
    session.reset()
    start = None if job.is_rsu else watch_start(session.line)
    progress("Verifying settings", 0, 0)
    for name, (found, wanted) in differing_settings(session, plan.wanted).items():
        raise RadioError(
            f"the radio did not keep {name}={at_text(wanted)} over a restart, and has "
            f"{at_text(found)}; flash it again, and check that the application does not set it"
        )
    return start


def _stop_program(session: Session, progress: Progress) -> None:
    """By a reset: after a mere interrupt, a program's watchdog would strike in mid-upload."""
    if session.number("PS") or session.number("AP") == REPL_MODE:
        progress("Stopping the program", 0, 0)
        session.set("PS", 0)
        session.set("SM", 0)  # asleep, it would be hard to reach again
        session.ask("WR")
        session.reset()


def _change_code(session: Session, plan: Plan, progress: Progress) -> None:
    files = RadioFiles(session)
    if plan.upload:
        session.change_baud(UPLOAD_BAUD)
    if plan.erase_bundle:
        session.ask("PYE")
    if plan.format:
        progress("Formatting", 0, 0)
        files.format()
    for done, path in enumerate(plan.remove):
        progress("Removing old files", done, len(plan.remove))
        files.remove(path)
    if plan.upload:
        files.sizes()
        files.remove_directory(PACKAGE)  # even an empty one would hide ours
    sent, total = 0, sum(map(len, plan.upload.values()))
    for path, data in plan.upload.items():
        progress("Uploading", sent, total)
        files.upload(path, data)
        sent += len(data)


def _choose_baud(session: Session, job: Job, address: bytes, progress: Progress) -> None:
    """Never above the rate on record, nor for a network whose user chose a slow one."""
    network, slow = job.network, job.network.settings.radio.baud
    limit = job.max_baud or network.rsu_bauds.get(address)
    session.leave()
    try:
        speed_up(session.line, limit or (FAST_RSU_BAUD if slow >= UPLOAD_BAUD else slow), progress)
    except BaseException:
        network.with_rsu_baud(address, None)
        raise
    is_chosen = limit or session.line.baud != slow
    network.with_rsu_baud(address, session.line.baud if is_chosen else None)


def _free_flash(session: Session, job: Job) -> int | None:
    """From which `ncee push` counts the room that is left."""
    return None if job.is_rsu else RadioFiles(session).free_bytes()


def _other_forms(identity: Identity) -> list[str]:
    """What else this host can make for a radio, source files last."""
    tried = compiler_for(identity.python_version)
    others = [
        name for name, python in BYTECODES.items() if compiler_for(python) not in (tried, None)
    ]
    return [*others, "none"]


def _note_missing_compiler(identity: Identity) -> None:
    try:
        require_compiler(identity.python_version)
    except InputError as error:
        _log.warning("The radio gets source files, which take more heap. For bytecode, %s", error)


def _check_start(start: Start, job: Job) -> None:
    who = role(job.network, job.node)
    if start.node != job.node:
        fix = "run 'ncee doctor' on it"
        if "MemoryError" in (start.error or ""):
            fix = "flash bytecode, or a smaller application"
        elif job.app and start.error == NO_OUTPUT:
            fix = "see that the application's setup(node) returns"
        raise RadioError(f"{who} is flashed, but did not start ({start.error}); {fix}")
    if start.error:
        raise RadioError(
            f"{who} relays, but its application failed with {start.error}; fix it and flash again"
        )
