"""Checks a TOML table against a dataclass whose fields are declared with `setting`."""

import dataclasses
import difflib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from rsu_decoder.inputs.table import to_number

T = TypeVar("T")
Check = Callable[[Any], Any]
"""Returns the value to keep, or raises ValueError with the rest of a sentence about it."""


class SettingError(ValueError):
    def __init__(self, keys: tuple[str, ...], problem: str) -> None:
        super().__init__(problem)
        self.keys = keys


def setting(check: Check, default: Any = dataclasses.MISSING, **flag: str) -> Any:
    """`flag` has the help and the metavar of a setting that `ncee init` also takes."""
    metadata = {"check": check, "flag": flag}
    if isinstance(default, dict):
        return dataclasses.field(default_factory=dict, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


def section(kind: type) -> Any:
    return dataclasses.field(default_factory=kind, metadata={"check": lambda v: load(kind, v)})


def checks_of(kind: type) -> dict[str, Check]:
    return {field.name: field.metadata["check"] for field in dataclasses.fields(kind)}


def load(kind: type[T], table: Any) -> T:
    return build(kind, checked(checks_of(kind), table))


def checked(checks: Mapping[str, Check], table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError("must be a [section]")
    values = {}
    for key, value in table.items():
        name = key.strip().lower().replace("-", "_")
        if name not in checks:
            raise SettingError((key,), f"is not a setting; {suggest(name, checks)}")
        if name in values:
            raise SettingError((key,), "is given twice; remove one")
        try:
            values[name] = checks[name](value)
        except SettingError as error:
            raise SettingError((key, *error.keys), str(error)) from None
        except ValueError as error:
            raise SettingError((key,), str(error)) from None
    return values


def build(kind: type[T], values: Mapping[str, Any]) -> T:
    for field in dataclasses.fields(kind):  # type: ignore[arg-type]
        is_required = field.default is field.default_factory is dataclasses.MISSING
        if is_required and field.name not in values:
            raise SettingError((field.name,), "is missing; put it back")
    return kind(**values)


def suggest(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean '{close[0]}'?" if close else f"use one of {', '.join(choices)}"


def whole(low: int, high: int) -> Check:
    def check(value: Any) -> int:
        if isinstance(value, str) and value.strip().isdecimal() and len(value) < 20:
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if type(value) is not int or not low <= value <= high:
            raise ValueError(f"must be a whole number from {low} to {high}, not {value!r}")
        return value

    return check


def number(low: float, high: float) -> Check:
    def check(value: Any) -> float:
        if isinstance(value, str) and (written := to_number(value.strip())) is not None:
            value = written
        if type(value) not in (int, float) or not low <= value <= high:
            raise ValueError(f"must be a number from {low:g} to {high:g}, not {value!r}")
        return float(value)

    return check


def flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"must be true or false, without quotes, not {value!r}")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError("must be text in quotes")
    return value.strip()


def one_of(*choices: Any) -> Check:
    spelt = {str(choice): choice for choice in choices}

    def check(value: Any) -> Any:
        word = str(value).strip().lower()
        if word not in spelt:
            raise ValueError(f"cannot be {value!r}; {suggest(word, spelt)}")
        return spelt[word]

    return check
