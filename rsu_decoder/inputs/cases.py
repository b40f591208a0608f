"""The cases of `ncee recover`: JSON objects, one a line or as one array."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from sys import float_info
from typing import Any

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import to_number
from rsu_decoder.inputs.text import read_text, tidy_json

MAX_CASE_HOPS = 254  # the longest path among 255 nodes

_EXAMPLE = '{"source": 3, "hops": 4, "provenance": [2, 0, 3, ...]}'
_GAP = re.compile(r"(?:[\s,]+|(?:#|//)[^\n]*)*")  # what may stand between cases


@dataclass(frozen=True)
class Case:
    source: int
    hops: int
    provenance: list[float]


def read_cases(path: Path, nodes: int, symbols: int) -> list[Case]:
    """Every case, checked against a codebook of this size before any is answered."""
    cases = []
    for line, value in _values(path, read_text(path)):
        try:
            cases.append(_case(value, nodes, symbols))
        except ValueError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
    return cases


def _values(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    """Each case's first line and its value, with an object as a tuple of its pairs."""
    decoder = json.JSONDecoder(object_pairs_hook=tuple)
    text = tidy_json(text).rstrip()
    at = _skip(text, 0)
    if text.startswith("[", at) and text.endswith("]"):
        text, at = text[:-1], _skip(text, at + 1)
    line, counted = 1, 0
    while at < len(text):
        line, counted = line + text.count("\n", counted, at), at
        try:
            value, at = decoder.raw_decode(text, at)
        except (ValueError, RecursionError) as error:
            cause = error.msg if isinstance(error, json.JSONDecodeError) else "too long or too deep"
            raise InputError(
                f"{path}, line {line}: not JSON ({cause}); write each case as {_EXAMPLE}"
            ) from None
        yield line, value
        at = _skip(text, at)


def _skip(text: str, at: int) -> int:
    gap = _GAP.match(text, at)
    return gap.end() if gap else at


def _case(pairs: Any, nodes: int, symbols: int) -> Case:
    if not isinstance(pairs, tuple):
        raise ValueError(f"a case must be an object, such as {_EXAMPLE}")
    source = _whole(pairs, "source", nodes - 1, " (0 is the RSU)")
    hops = _whole(pairs, "hops", MAX_CASE_HOPS)
    provenance = _value(pairs, "provenance")
    if not isinstance(provenance, list):
        raise ValueError(f"provenance must be a list of {symbols} numbers")
    if len(provenance) != symbols:
        raise ValueError(
            f"provenance has {len(provenance)} numbers, but this codebook's signatures have "
            f"{symbols}; use the codebook that made it"
        )
    numbers = []
    for place, symbol in enumerate(provenance, 1):
        if (number := _number(symbol)) is None:
            raise ValueError(f"symbol {place} is {_shown(symbol)}; it must be a finite number")
        numbers.append(number)
    return Case(source, hops, numbers)


def _number(value: Any) -> float | None:
    """A finite number, also when an export has put it in quotes."""
    number = to_number(value.strip()) if isinstance(value, str) else value
    if isinstance(number, bool) or not isinstance(number, (int, float)):
        return None
    return number if abs(number) <= float_info.max else None


def _value(pairs: tuple[tuple[str, Any], ...], name: str) -> Any:
    values = [value for key, value in pairs if key.strip().lower() == name]
    if len(values) > 1:
        raise ValueError(f'"{name}" is given twice; keep one')
    if not values:
        near = get_close_matches(name, [key[:40] for key, _ in pairs[:100]], 1)
        fix = f'is "{near[0]}" a misspelling?' if near else f"write each case as {_EXAMPLE}"
        raise ValueError(f'"{name}" is missing; {fix}')
    return values[0]


def _whole(pairs: tuple[tuple[str, Any], ...], name: str, high: int, note: str = "") -> int:
    value = _value(pairs, name)
    number = _number(value)
    if number is None or not 1 <= number <= high or number % 1:
        raise ValueError(
            f"{name} is {_shown(value)}; it must be a whole number from 1 to {high}{note}"
        )
    return int(number)


def _shown(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return "a list" if isinstance(value, list) else "an object"
    text = json.dumps(value)
    return text if len(text) <= 30 else text[:27] + "..."
