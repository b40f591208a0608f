"""One radio's flash from first to last: look, ask, install, record."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ncee_tools.at_client.identity import Identity, check_suitable, identify
from ncee_tools.at_client.repl_client import NO_OUTPUT, Start
from ncee_tools.at_client.session import Session
from ncee_tools.flashing.changes import Plan, make_plan
from ncee_tools.flashing.install import install
from ncee_tools.flashing.job import Job, role
from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.common.progress import Progress, silent
from rsu_decoder.firmware_image.compiler import require_compiler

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
        start = install(session, job, plan, progress)
        if start and ".mpy" in (start.error or "") and not job.bytecode:
            _log.warning(
                "The radio refused the bytecode (%s), so it gets source files; "
                "next time, give --bytecode",
                start.error,
            )
            job = replace(job, bytecode="none")
            plan = make_plan(session, identity, job)
            start = install(session, job, plan, progress)
    except KeyboardInterrupt:
        _log.warning("Stopped part-way; run the same command again to finish")
        raise
    job.network.with_address(job.node, identity.address)
    if start:
        _check_start(start, job)
    return Outcome(identity, plan)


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
            f"{who} relays, but its application failed with {start.error}; mend it and flash again"
        )
