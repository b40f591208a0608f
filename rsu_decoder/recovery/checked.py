"""Gives every algorithm the same answer to a caller's mistake."""

import numpy as np

from rsu_decoder.common.errors import InputError
from rsu_decoder.recovery.result import Provenance, Recoverer, Recovery


class CheckedRecoverer:
    def __init__(self, recoverer: Recoverer, symbols: int) -> None:
        self._recoverer, self._symbols = recoverer, symbols

    def recover(
        self, source: int, hops: int, provenance: Provenance, last_relay: int | None = None
    ) -> Recovery:
        try:
            field = np.asarray(list(provenance) if isinstance(provenance, bytes) else provenance)
        except ValueError:  # rows of different lengths
            field = np.empty(0)
        if field.shape != (self._symbols,) or field.dtype.kind not in "biuf":
            raise InputError(f"the provenance must be a row of {self._symbols} numbers")
        last_relay = None if last_relay is None else whole("last_relay", last_relay)
        return self._recoverer.recover(
            whole("source", source), whole("hops", hops), field, last_relay
        )


def whole(name: str, value: object) -> int:
    """As Python's own int, so that NumPy's do not end up in a path."""
    if not isinstance(value, int | float | np.integer | np.floating) or value % 1:
        raise InputError(f"{name} must be a whole number, not {value!r:.40}")
    return int(value)
