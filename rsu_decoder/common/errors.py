"""The errors. Each message is one line that names the cause and the fix."""

from importlib import import_module
from types import ModuleType


class NceeError(Exception):
    """Base of every error that ncee raises on purpose."""


class InputError(NceeError, ValueError):
    """The caller's mistake: an argument, a setting or a file."""


class RadioError(NceeError):
    """A port or a radio is missing, busy, silent or unsuitable."""


class StoreError(NceeError):
    """The database cannot be opened, read or written."""


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, from the '{extra}' extra: "
            f"in ncee's checkout, run pip install '.[{extra}]'"
        ) from error
