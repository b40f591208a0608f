"""Payload layouts: the [payloads.NAME] tables of network.toml, which turn bytes into values.

Values are never stored. They are worked out whenever a record is read, so a corrected layout also
corrects history. A payload gives all of its layout's values or none. See docs/readings.md.
"""

import math
import re
import struct
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from rsu_decoder.common.words import count, fold_name
from rsu_decoder.inputs.schema import Check, SettingError, load, number, setting, text, whole

Values = dict[str, float]
"""By field name, in the layout's order. Each is finite, and an int where it can only be whole."""

_MAX_BYTES = 102  # of the largest frame
_MAX_LAYOUTS = 64
_MAX_LABEL_CHARS = 40
_NUMBER_CODES = "bBhHiIlLqQefd?"
_SHORT_FLOATS = {"e": np.float16, "f": np.float32, "d": float}
_DEFAULT_READING = re.compile(rb"(-?[1-9]\d?|1[0-2]\d|0)C")  # see node_firmware/default_app.py


def _label(value: Any) -> str:
    label = text(value)
    if len(label) > _MAX_LABEL_CHARS:
        raise ValueError(f"has {len(label)} characters; shorten it to {_MAX_LABEL_CHARS}")
    if odd := [character for character in label if not character.isprintable()]:
        raise ValueError(f"has the unprintable character U+{ord(odd[0]):04X}; remove it")
    return label


def _unit(value: Any) -> str:
    return "" if value == "" else _label(value)


def _scale(value: Any) -> float:
    scale: float = number(-1e15, 1e15)(value)
    if not scale:
        raise ValueError("is 0, which would erase the value; leave it out for no scaling")
    return scale


def _device_class(value: Any) -> str:
    word = re.sub("[ -]", "_", text(value).lower())
    if not re.fullmatch(r"[a-z0-9_]{1,40}", word):
        raise ValueError('must be one of Home Assistant\'s, such as "temperature" or "door"')
    return word


@dataclass(frozen=True)
class Field:
    name: str = setting(_label)
    scale: float = setting(_scale, 1.0)
    offset: float = setting(number(-1e15, 1e15), 0.0)
    unit: str = setting(_unit, "")
    device_class: str | None = setting(_device_class, None)

    def scaler(self, code: str) -> Callable[[Any], float]:
        """From what `struct` unpacks. It works in decimal, so that 3 tenths are 0.3 exactly."""
        scale, offset = Decimal(repr(self.scale)), Decimal(repr(self.offset))
        if short := _SHORT_FLOATS.get(code):  # its shortest spelling: 21.3, and not 21.299999
            return lambda raw: float(Decimal(str(short(raw))) * scale + offset)
        divisor = math.lcm(scale.as_integer_ratio()[1], offset.as_integer_ratio()[1])
        times, plus = int(scale * divisor), int(offset * divisor)
        if divisor == 1:
            return lambda raw: raw * times + plus
        return lambda raw: (raw * times + plus) / divisor


def _format(value: Any) -> str:
    """With its byte order spelt out, so that every host reads it as the radio wrote it."""
    written = "".join(text(value).split())
    order, codes = (written[0], written[1:]) if written[0] in "<>!=@" else ("@", written)
    if odd := re.search(rf"[^\dx{_NUMBER_CODES}]", codes, re.ASCII):
        raise ValueError(
            f"has the code {odd[0]!r}, which is no number; use one of {' '.join(_NUMBER_CODES)}, "
            "or x to skip a byte"
        )
    try:
        size = struct.calcsize(f"<{codes}")
    except struct.error as error:
        raise ValueError(f'is not a struct format ({error}); write one such as ">hH"') from None
    if not 0 < size <= _MAX_BYTES:
        raise ValueError(f"takes {size} bytes; a payload has from 1 to {_MAX_BYTES}")
    if order == "@" and ("l" in codes.lower() or struct.calcsize(codes) != size):
        raise ValueError("depends on the processor; start it with < or >, in the application too")
    return (">" if order in ">!" else "<") + codes  # a radio is little-endian


def _fields(value: Any) -> tuple[Field, ...]:
    if not isinstance(value, list) or not value:
        raise ValueError('must be a list, such as [{ name = "level", scale = 0.1, unit = "m" }]')
    fields: dict[str, Field] = {}
    for place, table in enumerate(value, 1):
        try:
            field = load(Field, table if isinstance(table, Mapping) else {"name": table})
        except SettingError as error:
            raise SettingError(error.keys, f"of field {place} {error}") from None
        if fields.setdefault(fold_name(field.name), field) is not field:
            raise ValueError(f"has the name {field.name!r} twice; change one")
    return tuple(fields.values())


def _nodes(value: Any) -> frozenset[int]:
    if not isinstance(value, list) or not value:
        raise ValueError("must be a list of node ids, such as [3, 4]; leave it out for all nodes")
    node_id: Check = whole(1, 254)
    return frozenset(map(node_id, value))


@dataclass(frozen=True)
class Layout:
    format: str = setting(_format)
    fields: tuple[Field, ...] = setting(_fields)
    nodes: frozenset[int] = setting(_nodes, frozenset())
    """Empty for every node that no layout names."""

    def __post_init__(self) -> None:
        if len(self._codes) != len(self.fields):
            raise SettingError(
                ("fields",),
                f"has {count(len(self.fields), 'name')}, but the format has "
                f"{count(len(self._codes), 'number')}; name each, or skip its bytes with x",
            )

    @property
    def size(self) -> int:
        return struct.calcsize(self.format)

    def unpack(self, payload: bytes) -> Values | None:
        """`payload` must be of its size. None for a NaN or an infinity, which JSON cannot hold."""
        raws = struct.unpack(self.format, payload)
        values = {name: scale(raw) for (name, scale), raw in zip(self._scalers, raws, strict=True)}
        return values if all(map(math.isfinite, values.values())) else None

    @cached_property
    def _codes(self) -> str:
        items = re.findall(rf"(\d*)([{_NUMBER_CODES}])", re.sub(r"\d*x", "", self.format))
        return "".join(code * int(times or 1) for times, code in items)

    @cached_property
    def _scalers(self) -> list[tuple[str, Callable[[Any], float]]]:
        pairs = zip(self.fields, self._codes, strict=True)
        return [(field.name, field.scaler(code)) for field, code in pairs]


def check_layouts(table: Any) -> dict[str, Layout]:
    """The check of the setting `payloads`."""
    if not isinstance(table, Mapping) or not all(isinstance(t, Mapping) for t in table.values()):
        raise ValueError("must hold named tables; start each with a line such as [payloads.level]")
    if len(table) > _MAX_LAYOUTS:
        raise ValueError(f"has {len(table)} layouts; the most is {_MAX_LAYOUTS}")
    layouts: dict[str, Layout] = {}
    for name, values in table.items():
        try:
            layout = load(Layout, values)
        except SettingError as error:
            raise SettingError((name, *error.keys), str(error)) from None
        for other_name, other in layouts.items():
            shares_nodes = layout.nodes & other.nodes or layout.nodes == other.nodes
            if shares_nodes and layout.size == other.size:
                raise SettingError(
                    (name,),
                    f"has the size of {other_name!r}, so their payloads cannot be told apart; "
                    "give each its own nodes, or another size",
                )
        layouts[name] = layout
    return layouts


TEMPERATURE = Field("temperature", unit="°C", device_class="temperature")
"""What the default application sends, as text such as "23C"."""


class Payloads:
    """Chooses each payload's layout, by its node and its size."""

    def __init__(
        self, layouts: Mapping[str, Layout], nodes: int, has_app: Callable[[int], bool]
    ) -> None:
        """`has_app` tells whether the folder gives a node an application of the user's."""
        self._by_size: dict[int, dict[int, Layout]] = {}
        self._without_default: set[int] = set()  # nodes from which "23C" is a mistake
        general = [layout for layout in layouts.values() if not layout.nodes]
        for node in range(1, nodes):
            own = [layout for layout in layouts.values() if node in layout.nodes]
            if own or general:
                self._by_size[node] = {layout.size: layout for layout in own or general}
            if own or (general and has_app(node)):
                self._without_default.add(node)
        names = [field.name for layout in layouts.values() for field in layout.fields]
        names += [TEMPERATURE.name] * (len(self._without_default) < nodes - 1)
        self.names = list(dict.fromkeys(names))
        """Of every value that any node can give."""

    def values(self, node: int, payload: bytes) -> Values | None:
        layouts = self._by_size.get(node)
        layout = layouts.get(len(payload)) if layouts else None
        if self._is_default_reading(payload, layout):
            return None if node in self._without_default else {TEMPERATURE.name: int(payload[:-1])}
        return layout.unpack(payload) if layout else None

    def fields(self, node: int, payload: bytes) -> tuple[Field, ...]:
        """Those of a payload that has values, in the same order: for their units."""
        layout = self._by_size.get(node, {}).get(len(payload))
        if layout and not self._is_default_reading(payload, layout):
            return layout.fields
        return (TEMPERATURE,)

    def possible_fields(self, node: int) -> list[Field]:
        """Of every value that the node can give."""
        layouts = self._by_size.get(node, {}).values()
        fields = [field for layout in layouts for field in layout.fields]
        return fields + [TEMPERATURE] * (node not in self._without_default)

    def has_layout(self, node: int) -> bool:
        """If so, a payload of that node that gives no values is counted as one that did not fit."""
        return node in self._by_size

    @staticmethod
    def _is_default_reading(payload: bytes, layout: Layout | None) -> bool:
        # Ten of the 65,536 pairs of bytes read as "0C" to "9C": too many to deny to a layout.
        is_pair = layout is not None and len(payload) == 2
        return not is_pair and _DEFAULT_READING.fullmatch(payload) is not None
