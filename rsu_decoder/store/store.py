"""The daemon's side of the database. One thread at a time; every failure is a StoreError."""

from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.repeats import MAX_RECENT, RepeatGuard, Run
from rsu_decoder.store.database import connect, explained
from rsu_decoder.store.file_identity import FileIdentity
from rsu_decoder.store.rows import COLUMNS, from_row, to_row

RunChanges = Mapping[tuple[int, int], Run | None]

_INSERT = f"INSERT INTO records ({COLUMNS}) VALUES ({', '.join('?' for _ in COLUMNS.split())})"
_EXPIRED_AT_ONCE = 2000  # a few milliseconds, so that a shorter retention stalls nothing


class Store:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection = connect(path, write=True)
        self._file = FileIdentity(path)

    @property
    def is_in_place(self) -> bool:
        return self._file.holds()

    def hand_over(self) -> tuple[int, list[Run]]:
        """Close a file that has left its place. Gives its last id, and the packet ids seen."""
        with closing(self):
            self._run("PRAGMA wal_checkpoint(TRUNCATE)")  # its log must not pass to another file
            return self._last_id_ever(), self._runs()

    def take_over(self, last_id: int) -> None:
        """Go on from another file's ids, so that a cursor stays true."""
        if self._last_id_ever() < last_id:
            self._run("DELETE FROM sqlite_sequence")
            self._run("INSERT INTO sqlite_sequence VALUES ('records', ?)", last_id)

    def close(self) -> None:
        self._connection.close()
        self._file.close()

    def add(self, records: Iterable[Record], runs: RunChanges) -> None:
        """All or nothing, so that the ids known as seen are those of the records stored."""
        with explained(self._path), self._connection as connection:
            connection.executemany(_INSERT, map(to_row, records))
            for key, run in runs.items():
                if run is None:
                    connection.execute("DELETE FROM runs WHERE source = ? AND first = ?", key)
                else:
                    seen = run.seen.to_bytes((run.seen.bit_length() + 7) // 8, "big")
                    row = (*key, run.last, seen, run.time)
                    connection.execute("REPLACE INTO runs VALUES (?, ?, ?, ?, ?)", row)

    def guard(self, window_s: float, now: float) -> RepeatGuard:
        """A guard that remembers all that the last one saw."""
        recent = self._run(
            "SELECT source, seq, time FROM records WHERE time >= ? "
            "AND NOT duplicate AND seal IS NOT 'bad' ORDER BY time DESC LIMIT ?",
            now - window_s,
            MAX_RECENT,
        )
        return RepeatGuard(window_s, self._runs(), reversed(recent))

    def last_id(self) -> int:
        return int(self._run("SELECT coalesce(max(id), 0) FROM records")[0][0])

    def after(self, record_id: int, limit: int) -> list[tuple[int, Record]]:
        query = f"SELECT id, {COLUMNS} FROM records WHERE id > ? ORDER BY id LIMIT ?"
        return [(row[0], from_row(row[1:])) for row in self._run(query, record_id, limit)]

    def cursor(self, name: str) -> int | None:
        """The id of the last record that this output has delivered."""
        rows = self._run("SELECT id FROM cursors WHERE name = ?", name)
        return rows[0][0] if rows else None

    def set_cursor(self, name: str, record_id: int) -> None:
        self._run("REPLACE INTO cursors VALUES (?, ?)", name, record_id)

    def expire(self, before: float) -> None:
        """Delete some of the records older than this; later calls delete the rest."""
        query = "DELETE FROM records WHERE id IN (SELECT id FROM records WHERE time < ? LIMIT ?)"
        self._run(query, before, _EXPIRED_AT_ONCE)

    def clear(self) -> None:
        for table in ("records", "runs", "cursors"):
            self._run(f"DELETE FROM {table}")

    def sync(self) -> None:
        """A commit outlasts the process at once, and a power cut after this."""
        self._run("PRAGMA wal_checkpoint(PASSIVE)")

    def _runs(self) -> list[Run]:
        return [
            Run(source, first, last, int.from_bytes(seen, "big"), time)
            for source, first, last, seen, time in self._run("SELECT * FROM runs")
        ]

    def _last_id_ever(self) -> int:
        return int(self._run("SELECT coalesce(max(seq), 0) FROM sqlite_sequence")[0][0])

    def _run(self, query: str, *values: Any) -> list[Any]:
        with explained(self._path), self._connection as connection:
            return connection.execute(query, values).fetchall()
