"""The host side of ncee. These names are its whole public API; docs/api.md describes them."""

from importlib import import_module
from typing import TYPE_CHECKING

from rsu_decoder.common.errors import InputError, NceeError, RadioError

__all__ = [
    "InputError",
    "NceeError",
    "RadioError",
    "Record",
    "Recoverer",
    "Recovery",
    "listen",
    "make_recoverer",
    "read_capture",
    "send",
]

if TYPE_CHECKING:
    from rsu_decoder._api import (
        Record,
        Recoverer,
        Recovery,
        listen,
        make_recoverer,
        read_capture,
        send,
    )
else:
    # NumPy and pyserial load on first use, so that `ncee --help` need not wait for them.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("rsu_decoder._api"), name)

    def __dir__() -> list[str]:
        return __all__
