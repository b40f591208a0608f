"""Imports that only an optional extra provides."""

from importlib import import_module
from types import ModuleType

from rsu_decoder.common.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs {module.partition('.')[0]}, from the '{extra}' extra: "
            f"in ncee's checkout, run pip install '.[{extra}]'"
        ) from error
