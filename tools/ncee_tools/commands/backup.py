"""`ncee backup`."""

import argparse
import logging
import os
import re
import shutil
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.words import count
from rsu_decoder.network.network import Network
from rsu_decoder.network.write_lock import write_lock
from rsu_decoder.store import database

EXAMPLE = "ncee backup net /media/usb/net-2026-03-01"

# Databases are not safe to copy as files, and a restored commands.db could run a command again.
_LEFT_OUT = re.compile(r"(records|sim|commands)\.db.*|\..*-lock")

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="the network's folder")
    parser.add_argument("copy", type=Path, metavar="COPY", help="a new folder to make")


def run(args: argparse.Namespace) -> None:
    network, copy = Network.open(args.net), Path(args.copy)
    folder = network.folder.resolve()
    if copy.exists() and (not copy.is_dir() or any(copy.iterdir())):
        raise InputError(f"{copy} exists, and a backup replaces nothing; name a new folder")
    if copy.resolve().is_relative_to(folder):
        raise InputError(f"{copy} is inside {network.folder}; name a folder elsewhere")
    copy = copy.resolve()
    copy.parent.mkdir(parents=True, exist_ok=True)
    # Under another name until it is whole, so that half a backup never passes for one.
    with tempfile.TemporaryDirectory(prefix=f".{copy.name}.", dir=copy.parent) as scratch:
        draft = Path(scratch) / "draft"
        _copy_files(folder, draft)
        records = _copy_records(folder / database.RECORDS_FILE, draft)
        for path in filter(Path.is_file, draft.rglob("*")):
            with suppress(PermissionError), open(path, "r+b") as file:
                os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            copy.rmdir()
        draft.rename(copy)
    apps = filter(None, map(network.app_path, range(1, network.settings.nodes)))
    for app in sorted({app for app in apps if not app.resolve().is_relative_to(folder)}):
        _log.warning("the application %s is outside the folder; keep a copy of it too", app)
    print(f"Backed up {network.folder} to {args.copy}, with {count(records, 'record')}.")
    print("It holds the network's secret keys, so keep it as safe as the folder.")


def _copy_files(folder: Path, draft: Path) -> None:
    """All but the databases, and the locks of running commands."""

    def left_out(directory: str, names: list[str]) -> list[str]:
        ours = [name for name in names if _LEFT_OUT.fullmatch(name)]
        paths = (Path(directory, name) for name in names)
        special = [path.name for path in paths if not (path.is_file() or path.is_dir())]
        return special + ours * (Path(directory) == folder)

    with ExitStack() as stack:
        with suppress(InputError):  # a folder that we may not write to
            stack.enter_context(write_lock(folder))
        try:
            shutil.copytree(folder, draft, ignore=left_out, copy_function=_copy_file)
        except shutil.Error as error:
            # A card with FAT cannot take a folder's mode, which does no harm.
            for source, _, cause in error.args[0]:
                if not Path(source).is_dir():
                    raise InputError(f"cannot copy {source}: {cause}") from None
    with suppress(OSError):
        draft.chmod(0o700)


def _copy_file(source: str | Path, copy: str | Path) -> None:
    shutil.copyfile(source, copy)
    with suppress(OSError):
        shutil.copystat(source, copy)


def _copy_records(path: Path, draft: Path) -> int:
    if not path.exists():
        return 0
    # Listed first: if a rescue ends meanwhile, the copy merely does its last part again.
    for damaged in database.unfinished_rescues(path):
        name = path.name + damaged.suffix
        _copy_file(damaged, draft / name)
        if database.wal_of(damaged).exists():
            _copy_file(database.wal_of(damaged), database.wal_of(draft / name))
        database.rescue_marker(draft / name).touch()
        _log.info("%s goes along, since older records are still to come from it", damaged.name)
    return database.copy_database(path, draft / path.name)
