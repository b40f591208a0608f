"""Chooses, at boot, which pushed settings and application this node runs. None of it stays in heap.

A radio's files cannot be changed or renamed, so a push only adds files, named `ncee_N.SUFFIX`:

    N.py, N.mpy   an application
    N.gen         a generation: periods, channel, keys, and the number of its application
    N.keep        empty; says that generation N - 1 has passed its trial

N counts the units of flash that pushes have used. The node runs the highest generation that is kept
and whole, or else what the cable installed. The file `ncee_try` asks for the highest generation on
trial. It is deleted first, so whatever restarts the node also ends the trial.
"""

from node_firmware.compat import const, pack, sha256, unpack_from

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

PATH = "/flash/lib/ncee_%s"
UNIT_BITS = const(11)  # a file takes whole units of 2,048 bytes

# A generation: format, description, link key, beacon key, seconds of trial, and two checks.
FORMAT = const(1)
LINK_KEY_AT = const(31)
BEACON_KEY_AT = const(47)
TRIAL_AT = const(63)
APP_CHECK_AT = const(65)  # zeros where the application is not new
CHECK_AT = const(69)  # of all before it
CHECK_BYTES = const(4)

# How the node came to run what it does.
AFTER_WATCHDOG = const(1)
TRIAL_REFUSED = const(2)


def load(config: "Any") -> "tuple[int, int, bytes]":
    """Change `config` and the radio to the generation that is to run.

    Returns the bytes of flash used, the trial's milliseconds or 0, and the status for the host.
    """
    import machine
    import uos

    last, last_name, bytecode = 0, "", 0
    candidates = []
    newest = 0
    for entry in uos.ilistdir("/flash/lib"):
        name = entry[0].lower()
        if name == "ncee_config.mpy":
            bytecode = _read("config.mpy", 2)[1]
        elif name.startswith("ncee_") and "1" <= name[5:6] <= "9":
            try:
                number = int(name[5:].split(".")[0])
            except ValueError:
                continue
            if number > last:
                last, last_name = number, name[5:]
            if name.endswith(".gen"):
                newest = max(newest, number)
            elif name.endswith(".keep"):
                candidates.append(number - 1)
    flags = AFTER_WATCHDOG if machine.reset_cause() == machine.WDT_RESET else 0
    trial_ms = running = 0
    try:
        uos.remove(PATH % "try")
    except OSError:
        pass
    else:
        data = _generation(newest)
        app = data and "%d.%s" % (unpack_from(">H", data, 20)[0], "mpy" if bytecode else "py")
        check = data[APP_CHECK_AT:CHECK_AT]
        if app and (not any(check) or _measure(app)[1] == check):
            if not _apply(config, data):
                machine.reset()  # the radio may be left with half of it
            running, trial_ms = newest, 1000 * unpack_from(">H", data, TRIAL_AT)[0]
        else:
            flags |= TRIAL_REFUSED
    candidates.sort()
    while candidates and not running:
        number = candidates.pop()
        data = _generation(number)
        if data and _apply(config, data):
            running = number
    used = (last << UNIT_BITS) + (_measure(last_name)[0] if last else 0)
    status = pack(">HBB", running, flags, bytecode) + config.description
    return used, trial_ms, status


def _read(name: str, size: int) -> bytes:
    try:
        with open(PATH % name, "rb") as file:
            return file.read(size)
    except OSError:
        return b""


def _generation(number: int) -> bytes:
    """Empty unless it is whole."""
    data = _read("%d.gen" % number, CHECK_AT + CHECK_BYTES)
    is_whole = data and sha256(data[:CHECK_AT]).digest()[:CHECK_BYTES] == data[CHECK_AT:]
    return data if is_whole and data[0] == FORMAT else b""


def _measure(name: str) -> "tuple[int, bytes]":
    """A file's size and check, in pieces that the heap can hold."""
    size, digest = 0, sha256(b"")
    try:
        with open(PATH % name, "rb") as file:
            piece = file.read(128)
            while piece:
                size += len(piece)
                digest.update(piece)
                piece = file.read(128)
    except OSError:
        pass
    return size, digest.digest()[:CHECK_BYTES]


def _apply(config: "Any", data: bytes) -> bool:
    """Nothing is saved in the radio, so after a reset it has the cable's channel and key again."""
    import xbee

    fields = unpack_from(">IIIIHBH", data, 1)
    try:
        xbee.atcmd("CH", fields[5])  # first, as it is the one that a module may refuse
        xbee.atcmd("KY", data[LINK_KEY_AT:BEACON_KEY_AT])
        xbee.atcmd("AC")
    except (OSError, ValueError, KeyError):
        return False
    config.reading_ms, config.report_ms, config.beacon_ms, config.deaf_reset_s = fields[:4]
    config.app_mark = fields[4]
    if fields[6]:
        config.app = "ncee_%d" % fields[6]
    config.description = data[1:LINK_KEY_AT]
    config.beacon_key = data[BEACON_KEY_AT:TRIAL_AT]
    return True
