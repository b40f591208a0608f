"""`ncee flash`."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ncee_tools import console
from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import printable

if TYPE_CHECKING:
    from ncee_tools.at_client.session import Session
    from ncee_tools.flashing.flash import Outcome
    from ncee_tools.flashing.job import Job

EXAMPLE = """\
ncee flash net --rsu
ncee flash net --node 3 --name gate --app thermometer.py --port /dev/ttyUSB0"""

_NODE_ONLY = ("app", "bench", "bytecode")
_RADIO_ONLY = ("port", "dry_run", "format", "max_baud")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    from rsu_decoder.network.settings import BAUD_RATES

    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the network's folder")
    roles = parser.add_mutually_exclusive_group(required=True)
    roles.add_argument("--node", metavar="ID", help="make the radio this node (an id or a name)")
    roles.add_argument("--rsu", action="store_true", help="make it the RSU's radio")
    add("--port", metavar="P", help="the radio's serial port (default: find it, and ask)")
    add("--name", help="a friendly name for the node, shown in paths")
    add(
        "--app",
        type=Path,
        metavar="FILE",
        help="your application, a module with setup(node); the folder remembers it",
    )
    add("--bench", action="store_true", help="obey the probes of 'ncee bench delay'")
    add(
        "--bytecode",
        choices=("v5", "v6", "none"),
        type=str.lower,
        help="v5 for MicroPython 1.12 to 1.18, v6 after; none for source (default: as the radio "
        "needs; for --export, source if it fits, or else both)",
    )
    add(
        "--max-baud",
        type=int,
        choices=BAUD_RATES,
        metavar="N",
        help="the fastest rate to try on the RSU's serial line (default: the one on record, or "
        f"{BAUD_RATES[-1]})",
    )
    add("--dry-run", action="store_true", help="read the radio, and only say what would change")
    add("--export", type=Path, metavar="DIR", help="write files and settings to a folder instead")
    add("--format", action="store_true", help="first erase every file on the radio")
    add("--yes", action="store_true", help="agree to warnings, and to the only USB serial port")


def run(args: argparse.Namespace) -> None:
    from ncee_tools.flashing.export import export
    from ncee_tools.flashing.job import role

    job = _job(args)
    if args.export:
        export(job, args.export)
        job.record_app()
        print(printable(f"Wrote {role(job.network, job.node)} to {args.export}; it holds keys"))
    else:
        _flash(args, job)
    if args.name is not None and not args.dry_run:
        job.network.with_name(job.node, job.network.name(job.node))


def _job(args: argparse.Namespace) -> "Job":
    from ncee_tools.flashing.job import Job, folder_app, read_app
    from rsu_decoder.network.network import Network
    from rsu_decoder.network.settings import check_name

    for mode, flags in ("rsu", _NODE_ONLY), ("node", ("max_baud",)), ("export", _RADIO_ONLY):
        for flag in flags:
            if getattr(args, mode) and getattr(args, flag):
                raise InputError(f"--{flag.replace('_', '-')} does not go with --{mode}; drop one")
    network = Network.open(args.net)
    node = 0 if args.rsu else network.find_node(args.node)
    if not (node or args.rsu):
        raise InputError(f"node {args.node} is the RSU; flash its radio with --rsu")
    if args.max_baud and args.max_baud < (baud := network.settings.radio.baud):
        raise InputError(f"--max-baud is below the {baud} of [radio]; lower baud there instead")
    if args.name is not None:
        try:
            name = check_name(args.name)
        except ValueError as error:
            raise InputError(f"--name {error}") from None
        for other in range(network.settings.nodes):
            if other != node and network.name(other).lower() == name.lower():
                raise InputError(f"node {other} is already called {name}; choose another name")
        names = network.settings.names | {node: name}
        network = replace(network, settings=replace(network.settings, names=names))
    app = read_app(args.app) if args.app else folder_app(network, node)
    if node and network.settings.node.downlink and not (args.dry_run or args.bench):
        network = network.with_update_secret()
    return Job(network, node, app, args.bench, args.bytecode, args.app, args.max_baud)


def _flash(args: argparse.Namespace, job: "Job") -> None:
    from ncee_tools.at_client import choice
    from ncee_tools.at_client.serial_line import FACTORY_BAUD
    from ncee_tools.at_client.session import open_session
    from ncee_tools.flashing.flash import flash, survey

    port = args.port or choice.choose_port(choice.find_ports(), yes=args.yes)
    bauds = [FACTORY_BAUD, job.network.settings.radio.baud]
    if job.node in job.network.addresses:
        bauds.reverse()
    fast = [*job.network.rsu_bauds.values()]
    bauds = fast + bauds if job.is_rsu else bauds + fast
    with console.progress() as progress, open_session(port, bauds, progress) as session:
        if args.dry_run:
            outcome = survey(session, job, format=args.format)
        else:
            outcome = flash(
                session,
                job,
                lambda warnings: _confirm(session, warnings, yes=args.yes),
                progress,
                format=args.format,
            )
        baud = session.line.baud
    for line in _forecast(job, outcome) if args.dry_run else [_summary(job, outcome, baud)]:
        print(printable(line))


def _confirm(session: "Session", warnings: list[str], *, yes: bool) -> None:
    from ncee_tools.at_client import choice

    if not (yes or choice.can_ask()):
        raise InputError(f"warning: {'; '.join(warnings)}; add --yes to go ahead")
    print(file=sys.stderr)
    for warning in warnings:
        print("Warning:", printable(warning), file=sys.stderr)
    if not yes:
        session.leave()  # command mode would time out while the user thinks
        if not choice.agrees("Go ahead?"):
            raise InputError("stopped; the radio is unchanged")


def _summary(job: "Job", outcome: "Outcome", baud: int) -> str:
    from ncee_tools.flashing.job import role

    identity, plan = outcome
    done = f"Flashed {role(job.network, job.node)}: {identity}"
    if job.is_rsu:
        return f"{done}; AP=2 at {baud} baud, ready for 'ncee rsu'"
    return f"{done}; {len(plan.upload)} files written, {len(plan.unchanged)} unchanged; running"


def _forecast(job: "Job", outcome: "Outcome") -> list[str]:
    from ncee_tools.at_client.session import at_text
    from ncee_tools.flashing.job import role
    from rsu_decoder.network.radio_setup import MEANINGS, WRITE_ONLY

    identity, plan = outcome
    return [
        f"Would flash {role(job.network, job.node)}: {identity}",
        *(f"  warning: {warning}" for warning in plan.warnings),
        *(f"  note: {note}" for note in plan.notes),
        *(["  format the file system"] if plan.format else []),
        *(f"  remove {path}" for path in plan.remove),
        *(f"  write  {path} ({len(data)} bytes)" for path, data in plan.upload.items()),
        *(f"  keep   {path}" for path in plan.unchanged),
        *(
            f"  set    {name} from {at_text(found)} to {at_text(wanted)} ({MEANINGS[name]})"
            for name, (found, wanted) in plan.settings.items()
        ),
        *(f"  set    {name} ({MEANINGS[name]})" for name in plan.wanted if name in WRITE_ONLY),
        *(["  try    a faster rate on the serial line"] if job.is_rsu else []),
        "Dry run: nothing was changed",
    ]
