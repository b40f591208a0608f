"""Keeps the beacons' round from one run to the next. The wall clock cannot: it may be wrong."""

from contextlib import suppress
from pathlib import Path

from node_firmware.beacon import ROUND_MASK
from rsu_decoder.common.files import replace_file

_NAME = ".round"


class RoundFile:
    """With no folder, or one that cannot be written, the RSU catches up from its neighbours."""

    def __init__(self, folder: Path | None) -> None:
        self._path = folder and folder / _NAME
        self.round: int | None = None
        with suppress(OSError, ValueError):
            if self._path:
                self.round = int(self._path.read_bytes()) & ROUND_MASK

    def keep(self, round_: int | None) -> None:
        if round_ != self.round:
            self.round = round_
            with suppress(OSError):
                if self._path:
                    replace_file(self._path, b"%d\n" % (round_ or 0))
