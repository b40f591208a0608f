"""Looks for damage to the database and has it rescued, in threads, so that beacons go on."""

import logging
import sqlite3
import threading
from contextlib import closing, suppress
from pathlib import Path

from rsu_decoder.common.errors import StoreError
from rsu_decoder.common.health import Health
from rsu_decoder.store import database
from rsu_decoder.store.database import DamagedStoreError, StoreUnavailableError
from rsu_decoder.store.rescue import refuse_by_header, rescue

_BEGIN_S = 3.0  # enough for a small file, and then no record is shown before it is stored
_FINISH_S = 30.0  # at a stop. A rescue that is cut off begins again at the next start

_log = logging.getLogger(__name__)


class Repair:
    def __init__(self, path: Path, health: Health) -> None:
        self.has_lost_cursors = False
        self._path, self._health = path, health
        self._damage: DamagedStoreError | None = None
        self._rescuer: threading.Thread | None = None
        self._checker: tuple[threading.Thread, sqlite3.Connection] | None = None
        self._failure: StoreError | None = None

    def note(self, damage: DamagedStoreError) -> None:
        self._damage = damage

    def take_damage(self) -> DamagedStoreError | None:
        damage, self._damage = self._damage, None
        return damage

    def start_checking(self) -> None:
        """A small file was checked as it opened. Else damage to old rows would go unseen."""
        with suppress(OSError, StoreError):
            if self._path.stat().st_size > database.SMALL_FILE_BYTES:
                connection = database.connect_to_read(self._path)
                thread = threading.Thread(
                    target=self._check, args=(connection,), name="ncee-check", daemon=True
                )
                self._checker = thread, connection
                thread.start()

    def stop_checking(self) -> None:
        if self._checker:
            (thread, connection), self._checker = self._checker, None
            with closing(connection):
                while thread.is_alive():
                    connection.interrupt()
                    thread.join(0.05)

    def begin(self, damage: DamagedStoreError) -> None:
        """The caller must have closed the file."""
        self.stop_checking()
        refuse_by_header(self._path)
        self._rescuer = threading.Thread(
            target=self._rescue, args=(damage.cause,), name="ncee-rescue", daemon=True
        )
        self._rescuer.start()
        self._rescuer.join(_BEGIN_S)

    def check_done(self) -> None:
        if self._rescuer and self._rescuer.is_alive():
            raise StoreUnavailableError(f"{self._path} is damaged, and is being rescued")
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def finish(self) -> None:
        if self._rescuer:
            self._rescuer.join(_FINISH_S)

    def _check(self, connection: sqlite3.Connection) -> None:
        try:
            with database.explained(self._path):
                database.check_whole(connection, self._path)
        except DamagedStoreError as damage:
            self.note(damage)
        except StoreError:  # interrupted
            pass

    def _rescue(self, cause: str) -> None:
        try:
            with self._health.heartbeat("rescue", 600) as beat:
                try:
                    outcome = rescue(self._path, beat)
                except StoreError as error:
                    self._failure = StoreUnavailableError(f"cannot rescue {self._path}: {error}")
                    return
        except Exception as error:  # the heartbeat has reported it
            _log.debug("the rescue failed", exc_info=error)
            return
        self.has_lost_cursors = not outcome.has_cursors
        self._health.count({"damage": 1})
        self._health.warn("damage", f"{self._path} was damaged ({cause}); {outcome.text}")
