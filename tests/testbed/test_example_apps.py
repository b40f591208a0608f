"""The applications in examples/apps, on served radios whose sensors follow a script."""

import struct
from pathlib import Path

import pytest
from virtual_radios import make_network, records_at

from rsu_decoder.firmware_image.vocabulary import doubtful_names
from testbed.interpreters.child import find_micropython
from testbed.virtual_xbee.serve import serve_radios

APPS = Path(__file__).parents[2] / "examples/apps"
SENSORS = """
[1]
i2c.0x48.0x00 = "E700"  # -25 degrees, from the TMP102's data sheet
[2]
repeat_s = 1
D8 = [[0, 1], [0.5, 0]]
"""


@pytest.mark.parametrize("app", sorted(APPS.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_uses_only_what_every_radio_has(app):
    assert doubtful_names(app.read_bytes()) == []


def test_the_examples_send_what_their_sensors_read(tmp_path):
    network = make_network(tmp_path / "net")
    network = network.with_app(1, APPS / "thermometer.py").with_app(2, APPS / "door.py")
    (network.folder / "sensors.toml").write_text(SENSORS)
    readings, changes = set(), {}
    with (
        serve_radios(network, blank=False, micropython=find_micropython()) as ports,
        records_at(ports[0], network) as next_record,
    ):
        while not readings or len(pairs := [n for n in changes if n + 1 in changes]) < 3:
            record = next_record()
            if record.source == 1:
                readings.add(record.payload)
            else:
                changes[record.seq] = record.payload
    assert readings == {struct.pack(">hH", -25 * 16, 3300)}
    assert all({changes[seq], changes[seq + 1]} == {b"\0", b"\1"} for seq in pairs)
