"""How many records may wait for the database."""

MAX_WAITING = 20_000
