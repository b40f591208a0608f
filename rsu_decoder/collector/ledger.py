"""Every copy of every packet that the collector has stored, in tables beside the records.

It is exact however late a copy comes, and it is on disk, so memory stays flat.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rsu_decoder.store.schema import upgrade

_COLUMNS = "packet, is_first, digest, rsu, rsu_time, time"
_SEQ_BITS = 40
_BLOCK = 62  # ids to a row of expired_ids: the bits of a positive SQLite integer
_KEYS_AT_ONCE = 900  # older SQLites take 999 parameters
_EXPIRED_AT_ONCE = 5000


class Sighting(NamedTuple):
    packet: int
    is_first: bool
    """The one copy that counts."""
    digest: int
    """The same for a message that the broker delivers again."""
    rsu: str
    rsu_time: float
    time: float

    @property
    def source(self) -> int:
        return self.packet >> _SEQ_BITS

    @property
    def seq(self) -> int:
        return self.packet & (1 << _SEQ_BITS) - 1


def packet_key(source: int, seq: int) -> int:
    return source << _SEQ_BITS | seq


class Ledger:
    """It commits nothing: what it writes must stand or fall with the records."""

    def __init__(self, connection: sqlite3.Connection | None = None) -> None:
        """In memory, with no connection."""
        if not connection:
            upgrade(connection := sqlite3.connect(":memory:"))
        self._connection, self._run = connection, connection.execute

    def known(self, packets: Sequence[int]) -> set[int]:
        """Those of which any copy was ever stored."""
        found = {key for key, _ in self._select("packet, 0 FROM sightings", "packet", packets)}
        blocks = list({packet // _BLOCK for packet in packets})
        if expired := dict(
            self._select("block, coalesce(seen | 0, 0) FROM expired_ids", "block", blocks)
        ):
            found.update(p for p in packets if expired.get(p // _BLOCK, 0) >> p % _BLOCK & 1)
        return found

    def has(self, packet: int, digest: int) -> bool:
        query = "SELECT 1 FROM sightings WHERE packet = ? AND is_first IN (0, 1) AND digest = ?"
        return self._run(query, (packet, digest)).fetchone() is not None

    def first(self, packet: int) -> Sighting | None:
        # The casts are for a damaged row, whose values may be of any type.
        row = self._run(
            "SELECT coalesce(CAST(rsu AS BLOB), x''), coalesce(CAST(rsu_time AS REAL), 0), "
            "coalesce(CAST(time AS REAL), 0) FROM sightings WHERE packet = ? AND is_first = 1",
            (packet,),
        ).fetchone()
        return row and Sighting(packet, True, 0, row[0].decode(errors="replace"), *row[1:])

    def has_expired(self, packet: int) -> bool:
        query = "SELECT 1 FROM expired_ids WHERE block = ? AND seen >> ? & 1"
        return self._run(query, divmod(packet, _BLOCK)).fetchone() is not None

    def add(self, sightings: Iterable[Sighting]) -> None:
        query = f"INSERT INTO sightings ({_COLUMNS}) VALUES (?, ?, ?, ?, ?, ?)"
        self._connection.executemany(query, sightings)

    def demote(self, packet: int) -> None:
        self._run("UPDATE sightings SET is_first = 0 WHERE packet = ? AND is_first = 1", (packet,))

    def restore(self, table: str) -> None:
        """From a table of records, after a rescue that saved those alone."""
        self._run(
            f"INSERT INTO sightings ({_COLUMNS}) SELECT source << {_SEQ_BITS} | seq, "
            f"NOT duplicate AND seal IS NOT 'bad', 0, rsu, time, time FROM {table} "
            "WHERE rsu NOT NULL AND time NOT NULL"
        )

    @property
    def is_empty(self) -> bool:
        return self._run("SELECT 1 FROM sightings LIMIT 1").fetchone() is None

    def expire(self, keep: int) -> None:
        """Shrink some of those before the newest `keep` to a bit each: enough to tell a replay."""
        old = self._run(
            "SELECT id, coalesce(packet | 0, 0), is_first IS 1 FROM sightings "
            "WHERE id <= (SELECT max(id) FROM sightings) - ? ORDER BY id LIMIT ?",
            (keep, _EXPIRED_AT_ONCE),
        ).fetchall()
        if not old:
            return
        blocks: dict[int, int] = defaultdict(int)
        for _, packet, is_first in old:
            blocks[packet // _BLOCK] |= is_first << packet % _BLOCK
        self._connection.executemany(
            "INSERT INTO expired_ids VALUES (?, ?) "
            "ON CONFLICT (block) DO UPDATE SET seen = seen | excluded.seen",
            (block for block in blocks.items() if block[1]),
        )
        self._run("DELETE FROM sightings WHERE id <= ?", (old[-1][0],))

    def _select(self, what: str, column: str, keys: Sequence[int]) -> list[tuple[int, int]]:
        rows: list[tuple[int, int]] = []
        for start in range(0, len(keys), _KEYS_AT_ONCE):
            some = keys[start : start + _KEYS_AT_ONCE]
            rows += self._run(f"SELECT {what} WHERE {column} IN ({'?,' * len(some)}NULL)", some)
        return rows
