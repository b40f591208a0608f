"""The versioned JSON files of a network folder."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.files import replace_file
from rsu_decoder.inputs.text import read_text

_FORMAT = 1
T = TypeVar("T")


def read_json(path: Path, build: Callable[[dict[str, Any]], T], *, newest: int = _FORMAT) -> T:
    source = read_text(path, limit=2**20)
    try:
        data = json.loads(source)
        if data["format"] <= newest:
            return build(data)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        # No cause is shown or chained: it could quote a secret.
        raise InputError(f"{path} is damaged; restore it from a backup") from None
    raise InputError(f"{path} has format {data['format']}, from a newer ncee; upgrade ncee")


def write_json(path: Path, data: dict[str, Any], *, private: bool = False) -> None:
    source = json.dumps({"format": _FORMAT, **data}, indent=2) + "\n"
    replace_file(path, source.encode(), private=private)
