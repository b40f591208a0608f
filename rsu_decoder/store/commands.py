"""The commands for nodes, as they wait for the daemon and once they are over.

They have a database file of their own. So `ncee send` never holds up a record, and neither a rescue
nor a restored backup can bring a command back.

    waiting ──take──► taken ──finish──► done, failed, not delivered or unknown
       └──withdraw, or expire──► not delivered
"""

import os
import sqlite3
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from rsu_decoder.common.errors import InputError, StoreError
from rsu_decoder.common.files import process_lock

COMMANDS_FILE = "commands.db"
MAX_WAITING = 1000  # four for each node of the largest network
DAEMON_DIED = "the daemon died while sending it"
_FORMAT = 1
_PROBE_S = 0.1  # `is_served` holds the lock for far less
_KEPT_MESSAGES = 10_000
_KEPT_S = 3600  # the steps of a push, which only the push itself reads

Kind = Literal["message", "status", "sealed", "nodes", "tune"]
Outcome = Literal["done", "failed", "not delivered", "unknown"]

_SCHEMA = f"""
    BEGIN IMMEDIATE;
    CREATE TABLE IF NOT EXISTS commands (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        time REAL NOT NULL,
        wait_s REAL NOT NULL,
        origin TEXT NOT NULL,
        node INTEGER NOT NULL,
        kind TEXT NOT NULL,
        data BLOB NOT NULL,
        state TEXT NOT NULL DEFAULT 'waiting',
        detail TEXT NOT NULL DEFAULT '',
        result BLOB NOT NULL DEFAULT x''
    );
    CREATE INDEX IF NOT EXISTS commands_by_state ON commands (state);
    PRAGMA user_version = {_FORMAT};
    COMMIT;
"""


@dataclass(frozen=True)
class Command:
    """A "message" is for the node's application. The other kinds are steps of a push or a rekey."""

    node: int
    kind: Kind
    data: bytes
    wait_s: float
    origin: str = "command"
    id: int = 0


class Receipt(NamedTuple):
    outcome: Outcome
    detail: str = ""
    data: bytes = b""


class LoggedMessage(NamedTuple):
    time: float
    origin: str
    node: int
    data: bytes
    state: str
    detail: str


class CommandTable:
    """For one thread. Times are the wall clock's, which is all that two processes share."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / COMMANDS_FILE
        self._lock_path = folder / ".commands-lock"
        with self._explained():
            self._create(folder)
            self._db = sqlite3.connect(self._path, timeout=5, isolation_level=None)
            try:
                (version,) = self._db.execute("PRAGMA user_version").fetchone()
                if version > _FORMAT:
                    raise StoreError(f"{self._path} is from a newer ncee; upgrade ncee")
                self._db.execute("PRAGMA journal_mode = WAL")
                if not version:
                    self._db.executescript(_SCHEMA)
            except BaseException:
                self._db.close()
                raise

    def __enter__(self) -> "CommandTable":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._db.close()

    def add(self, commands: Iterable[Command], now: float) -> list[int]:
        """All or none. Returns their ids."""
        with self._transaction():
            open_ones = "SELECT count(*) FROM commands WHERE state IN ('waiting', 'taken')"
            if self._db.execute(open_ones).fetchone()[0] >= MAX_WAITING:
                raise StoreError(f"{MAX_WAITING} commands are waiting already; try again later")
            return [
                self._db.execute(
                    "INSERT INTO commands (time, wait_s, origin, node, kind, data) "
                    "VALUES (?, ?, ?, ?, ?, ?)",
                    (now, one.wait_s, one.origin, one.node, one.kind, one.data),
                ).lastrowid
                or 0
                for one in commands
            ]

    def take(self, now: float) -> list[Command]:
        """Each with the time that it has left. Once this returns, no power cut undoes it."""
        waiting = (
            "SELECT node, kind, data, wait_s, origin, id, time FROM commands "
            "WHERE state = 'waiting' ORDER BY id"
        )
        with self._explained():
            if not self._db.execute(waiting).fetchone():
                return []
        commands = []
        with self._transaction():
            for node, kind, data, wait_s, origin, id_, added in self._db.execute(
                waiting
            ).fetchall():
                # One from the future was added before the clock was put back, and may be as old.
                if -1 < now - added < wait_s:
                    commands.append(Command(node, kind, data, added + wait_s - now, origin, id_))
                    self._set(id_, "taken")
                else:
                    self._set(id_, "not delivered", "it expired before a daemon took it")
        return commands

    def put_back(self, commands: Iterable[Command]) -> None:
        with self._transaction():
            for command in commands:
                self._set(command.id, "waiting")

    def finish(self, results: Iterable[tuple[Command, Receipt]]) -> None:
        with self._transaction():
            for command, result in results:
                self._set(command.id, *result)

    def withdraw(self, id_: int, why: str) -> bool:
        """False if a daemon has taken it."""
        with self._transaction():
            is_waiting = self.state(id_) == "waiting"
            if is_waiting:
                self._set(id_, "not delivered", why)
        return is_waiting

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Held by the one daemon or collector that takes this folder's commands."""
        refusal = f"another ncee takes the commands in {self._path}"
        with ExitStack() as stack:
            try:
                stack.enter_context(process_lock(self._lock_path, refusal))
            except InputError:
                time.sleep(_PROBE_S)
                stack.enter_context(process_lock(self._lock_path, refusal))
            self._recover()
            yield

    def is_served(self) -> bool:
        try:
            with process_lock(self._lock_path, ""):
                return False
        except InputError:
            return True

    def _recover(self) -> None:
        """After a daemon that did not stop cleanly. Only a message must not be taken twice."""
        with self._transaction():
            self._db.execute(
                "UPDATE commands SET state = 'unknown', detail = ? "
                "WHERE state = 'taken' AND kind = 'message'",
                (DAEMON_DIED,),
            )
            self._db.execute("UPDATE commands SET state = 'waiting' WHERE state = 'taken'")

    def tidy(self, now: float) -> None:
        with self._transaction():
            self._db.execute(
                "DELETE FROM commands WHERE state NOT IN ('waiting', 'taken') AND CASE kind "
                "WHEN 'message' THEN id <= (SELECT id FROM commands WHERE kind = 'message' "
                "ORDER BY id DESC LIMIT 1 OFFSET ?) ELSE abs(? - time) > wait_s + ? END",
                (_KEPT_MESSAGES, now, _KEPT_S),
            )

    def state(self, id_: int) -> str | None:
        with self._explained():
            row = self._db.execute("SELECT state FROM commands WHERE id = ?", (id_,)).fetchone()
        return row[0] if row else None

    def results(self, ids: Iterable[int]) -> dict[int, Receipt]:
        """Of those that are over."""
        with self._explained():
            rows = self._db.execute(
                "SELECT id, state, detail, result FROM commands WHERE state NOT IN "
                f"('waiting', 'taken') AND id IN ({','.join(map(str, ids))})"
            )
            return {id_: Receipt(*result) for id_, *result in rows}

    def messages(self) -> list[LoggedMessage]:
        with self._explained():
            rows = self._db.execute(
                "SELECT time, origin, node, data, state, detail FROM commands "
                "WHERE kind = 'message' ORDER BY id"
            )
            return [LoggedMessage(*row) for row in rows]

    def _create(self, folder: Path) -> None:
        """For the folder's owner alone, even under sudo: whoever can write it can send."""
        try:
            os.close(os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        except FileExistsError:
            return
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            owner = folder.stat()
            os.chown(self._path, owner.st_uid, owner.st_gid)

    def _set(self, id_: int, state: str, detail: str = "", result: bytes = b"") -> None:
        self._db.execute(
            "UPDATE commands SET state = ?, detail = ?, result = ? WHERE id = ?",
            (state, detail, result, id_),
        )

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._explained(), self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or error
            is_damage = type(error) is sqlite3.DatabaseError
            fix = "delete it: it holds only a log" if is_damage else "check its owner and its disk"
            raise StoreError(f"cannot use {self._path} ({cause}); {fix}") from error
