"""Carries out a plan.

Every step can be cut off and made again. While files change the radio's autostart is saved as off,
so a half-written node never runs, and the last save is the one that turns it on.
"""

from ncee_tools.at_client.files import RadioFiles
from ncee_tools.at_client.repl_client import REPL_MODE, Start, watch_start
from ncee_tools.at_client.search import UPLOAD_BAUD
from ncee_tools.at_client.session import Session, at_text
from ncee_tools.flashing.changes import Plan, differing_settings
from ncee_tools.flashing.job import Job
from rsu_decoder.common.errors import RadioError
from rsu_decoder.common.progress import Progress
from rsu_decoder.firmware_image.linker import PACKAGE


def install(session: Session, job: Job, plan: Plan, progress: Progress) -> Start | None:
    """How the node started; None for the RSU, which runs no program."""
    if plan.changes_code:
        _stop_program(session, progress)
        _change_code(session, plan, progress)
    progress("Saving settings", 0, 0)
    for name, value in plan.wanted.items():
        if name != "BD":
            session.set(name, value)
    session.change_baud(job.network.settings.radio.baud)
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
