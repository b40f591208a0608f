"""A node's files, pins and I2C bus, as its program sees them."""

import math

import pytest

from rsu_decoder.common.errors import InputError
from testbed.guest.peripherals import Files, machine_classes
from testbed.peripherals.calls import Peripherals
from testbed.peripherals.file_system import FileSystem, PowerCut
from testbed.peripherals.wiring import Wiring, read_wiring


def uos_on(files):
    return Files(Peripherals(files, Wiring(), lambda: 0).call)


def errno_of(action, *arguments):
    with pytest.raises(OSError) as caught:
        action(*arguments)
    return caught.value.args[0]


def test_a_file_is_written_once_and_by_one_writer(tmp_path):
    uos = uos_on(FileSystem({"lib/a.py": b"one\ntwo"}, tmp_path))
    assert errno_of(uos.open, "/flash/LIB/A.py", "w") == 7017
    assert [errno_of(uos.open, "lib/a.py", mode) for mode in ("a", "r+")] == [7022, 7022]
    assert not (hasattr(uos, "rename") or hasattr(uos, "replace") or hasattr(uos, "stat"))
    with uos.open("b", "wb") as file:
        assert errno_of(uos.open, "c", "w") == 7023
        file.write(bytes(range(256)) * 3)
    assert errno_of(file.write, b"late") == 7009
    assert uos.open("B", "rb").read() == (tmp_path / "b").read_bytes() == bytes(range(256)) * 3
    assert list(uos.open("lib/a.py")) == ["one\n", "two"]
    assert uos.listdir() == ["b", "lib"]
    assert [errno_of(uos.open, path, "w") for path in ("../x", "no/x", "a*")] == [7013, 7002, 7022]


def test_room_is_taken_in_units_and_returns_only_from_the_end():
    files = FileSystem()
    uos, empty = uos_on(files), files.free_bytes
    for name, size in ("a", 0), ("b", 2049), ("c", 2048):
        with uos.open(name, "wb") as file:
            file.write(bytes(size))
    taken = []
    for name in "bca":
        taken.append(empty - files.free_bytes)
        uos.remove(name)
    assert (taken, files.free_bytes) == ([8192, 8192, 2048], empty)
    with uos.open("big", "wb") as file:
        file.write(bytes(empty))
        assert errno_of(file.write, b"!") == 7028
    assert errno_of(uos.open, "more", "w") == 7028


def test_a_power_cut_damages_only_the_open_file():
    left = set()
    for seed in range(12):
        for step in range(4):  # create, write, write, close
            files = FileSystem({"old": b"kept"}, seed=seed)
            files.changes_until_power_cut = step
            with pytest.raises(PowerCut):
                file = uos_on(files).open("new", "wb")
                file.write(b"ab")
                file.write(b"cd")
                file.close()
            assert files.read("old") == b"kept"
            left.add(files.files.get("new"))
            files.create("next")
    assert {None, b""} < left
    assert any(data and data.endswith(b"\xff") for data in left)
    assert all(b"abcd".startswith(data.rstrip(b"\xff")) for data in left if data)


SCRIPT = """
[default]
D2 = [[0, 100], [5, 4095]]
i2c.0x48.0x00 = [[0, "1780"], [5, "1800"]]
i2c.0x44.0x2400 = "010203"
[3]
repeat_s = 10
d8 = [[0, 1], [4, 0], [6, 1]]
"""


@pytest.fixture
def wired(tmp_path):
    (tmp_path / "sensors.toml").write_text(SCRIPT, "utf-16")
    clock = [0.0]
    peripherals = Peripherals(FileSystem(), read_wiring(tmp_path)(3), lambda: clock[0])
    return peripherals, clock, *machine_classes(peripherals.call).values()


def test_pins_follow_their_script(wired):
    peripherals, clock, Pin, ADC, _ = wired
    door, level = Pin(Pin.board.D8, Pin.IN), ADC("D2")
    seen = []
    for clock[0] in (0, 4, 7, 15):
        seen.append((door(), level.read(), peripherals.can_sleep, peripherals.next_wake_s()))
    assert seen == [(1, 100, 1, 4), (0, 100, 0, 14), (1, 4095, 1, 14), (0, 4095, 0, 24)]
    assert [Pin("P0", Pin.IN, pull).value() for pull in (Pin.PULL_UP, Pin.PULL_DOWN)] == [1, 0]
    lamp = Pin("D4", Pin.OUT, value=1)
    lamp.toggle()
    assert Pin("D4").value() == 0
    assert errno_of(Pin("D5").value) == 7001
    for wrong in (lambda: Pin("D99"), lambda: Pin(4), lambda: ADC("D4"), lambda: Pin("D4", 99)):
        with pytest.raises(ValueError):
            wrong()
    assert Peripherals(FileSystem(), Wiring(), lambda: 0).next_wake_s() == math.inf


def test_i2c_devices_follow_their_script(wired):
    _, clock, _, _, I2C = wired
    bus, buffer = I2C(1, freq=100000), bytearray(3)
    assert bus.scan() == [0x44, 0x48]
    assert bus.readfrom_mem(0x48, 0, 2) == b"\x17\x80"
    clock[0] = 5
    bus.writeto_mem(0x48, 1, b"\x60")
    bus.readfrom_mem_into(0x48, 0, buffer)
    assert buffer == b"\x18\x00\x60"
    assert bus.writeto(0x44, b"\x24\x00") == 2
    assert bus.readfrom(0x44, 4) == b"\1\2\3\xff"
    bus.start()
    assert bus.write(bytes((0x44 << 1 | 1,))) == 1
    bus.readinto(buffer)
    assert buffer == b"\1\2\3"
    assert errno_of(bus.readfrom, 0x50, 1) == 7019
    with pytest.raises(ValueError):
        I2C(0)


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("D4 = 1", r"D4 is not a section.*\[default\]"),
        ("[3]\nD44 = 1", "3.D44 is not a setting"),
        ("[3]\nD0 = 5000", "3.d0 must be a whole number from 0 to 4095"),
        ("[3]\nD0 = [0, 1]", "pairs of a second and a value"),
        ("[3]\nD0 = [[5, 1], [2, 0]]", "put them in order"),
        ("[3]\nrepeat_s = 2\nD0 = [[0, 1], [2, 0]]", "raise repeat_s"),
        ("[3]\ni2c.0x48.0 = 1780", "3.i2c.0x48.0 must be bytes in hexadecimal"),
        ('[3]\ni2c.0x90.0 = "17"', "from 0x08 to 0x77"),
        ('[3]\ni2c.0x48 = "17"', "must be a table"),
        ("[3", "not TOML"),
    ],
)
def test_a_wrong_script_is_explained(tmp_path, text, problem):
    (tmp_path / "sensors.toml").write_text(text)
    with pytest.raises(InputError, match=problem):
        read_wiring(tmp_path)
