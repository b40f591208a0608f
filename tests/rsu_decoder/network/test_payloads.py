import json
import math
import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rsu_decoder.inputs.schema import SettingError
from rsu_decoder.network.payloads import Payloads, check_layouts

WEATHER = {
    "format": ">hH",
    "fields": [{"name": "air", "scale": 0.1, "unit": "°C"}, {"name": "supply", "scale": 0.001}],
}


def payloads(with_app=(), **layouts):
    return Payloads(check_layouts(layouts), 8, with_app.__contains__)


@pytest.mark.parametrize(
    ("code", "field", "raw", "value"),
    [
        ("h", {"scale": 0.1}, 3, 0.3),
        ("H", {"scale": 0.1, "offset": -273.15}, 2731, -0.05),
        ("Q", {}, 2**64 - 1, 2**64 - 1),
        ("b", {"scale": -2, "offset": 1}, -4, 9),
        ("f", {}, 21.3, 21.3),
        ("e", {"scale": 10}, 0.1, 1.0),
        ("?", {}, True, 1),
    ],
)
def test_a_value_is_scaled_with_no_stray_digits(code, field, raw, value):
    layout = {"format": f"<x{code}2x", "fields": [{"name": "v"} | field]}
    values = payloads(a=layout).values(1, struct.pack(layout["format"], raw))
    assert json.dumps(values) == json.dumps({"v": value})


@pytest.mark.parametrize("raw", [math.nan, math.inf, -math.inf, 1e308])
def test_a_number_that_json_cannot_hold_leaves_no_value_at_all(raw):
    layout = {"format": "<Bd", "fields": ["a", {"name": "b", "scale": 10}]}
    assert payloads(a=layout).values(1, struct.pack("<Bd", 1, raw)) is None


@given(st.binary(max_size=12))
def test_any_payload_gives_every_value_or_none(payload):
    values = payloads([1], a={"format": "<ef", "fields": ["a", "b"]}).values(1, payload)
    assert values is None or (len(payload), list(values)) == (6, ["a", "b"])
    json.dumps(values, allow_nan=False)


def test_a_layout_is_chosen_by_node_and_size():
    door = {"format": "B", "fields": ["open"], "nodes": [5]}
    wind = {"format": ">H", "fields": ["wind"], "nodes": [5, 6]}
    chosen, reading = payloads(weather=WEATHER, door=door, wind=wind), bytes.fromhex("00d70ce4")
    assert chosen.values(1, reading) == {"air": 21.5, "supply": 3.3}
    assert [field.unit for field in chosen.fields(1, reading)] == ["°C", ""]
    assert [chosen.values(5, one) for one in (b"\1", b"5C", reading)] == [
        {"open": 1},
        {"wind": 0x3543},
        None,
    ]
    assert chosen.values(1, b"\1") is chosen.values(6, b"\1") is None
    assert chosen.names == ["air", "supply", "open", "wind", "temperature"]


@pytest.mark.parametrize("celsius", [-40, -5, 0, 7, 23, 105])
def test_the_default_reading_needs_no_setting_and_never_passes_for_a_struct(celsius):
    text = b"%dC" % celsius
    assert payloads().values(1, text) == {"temperature": celsius}
    assert [field.unit for field in payloads().fields(1, text)] == ["°C"]
    mixed = payloads([2], weather=WEATHER, short={"format": ">hB", "fields": ["a", "b"]})
    assert (mixed.values(1, text), mixed.values(2, text)) == ({"temperature": celsius}, None)


@pytest.mark.parametrize("text", [b"", b"C", b"23C\n", b"23c", b"023C", b"9999C", b"it is 23C"])
def test_other_text_has_no_values(text):
    assert payloads().values(1, text) is None


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": ">h"}, "2 names, but the format has 1 number"),
        ({"format": ">h4s"}, "'s', which is no number"),
        ({"format": ">h2"}, "not a struct format"),
        ({"format": ">99999999999h"}, "from 1 to 102"),
        ({"format": "Bi"}, "start it with < or >"),
        ({"format": "ll"}, "start it with < or >"),
        ({"fields": ["Air", "air "]}, "'air' twice"),
        ({"fields": ["a", "b\x1b[2J"]}, "field 2 has the unprintable character U.001B"),
        ({"fields": ["a", {"name": "b", "unit": "V\n#"}]}, "unprintable"),
        ({"fields": ["a", {"name": "b", "scale": math.nan}]}, "must be a number"),
        ({"fields": ["a", {"name": "b", "scale": 0}]}, "erase"),
        ({"fields": ["a", {"name": "b", "units": "V"}]}, "did you mean 'unit'"),
        ({"fields": "a"}, "must be a list"),
        ({"nodes": []}, "leave it out"),
        ({"nodes": [0]}, "from 1 to 254"),
        ({}, "cannot be told apart"),
    ],
)
def test_a_wrong_layout_is_named_with_its_fix(change, words):
    with pytest.raises(SettingError, match=words) as caught:
        check_layouts({"first": WEATHER, "second": WEATHER | change})
    assert caught.value.keys[0] == "second"
