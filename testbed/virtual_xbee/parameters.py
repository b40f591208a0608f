"""A radio's AT parameters. A change is pending until applied, and lost at a reset unless saved."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from rsu_decoder.network.radio_setup import FAMILIES, WRITE_ONLY, AtValue
from rsu_decoder.network.settings import BAUD_RATES
from testbed.air import Radio

_S1, _XBEE3, _RR = (0x17, 0x18), (0x41, 0x42, 0x43), (0x52, 0x57)  # the high byte of HV
_VERIFIER = ("*V", "*W", "*X", "*Y")
_EINVAL = 7022  # an XBee's errno values are 7000 above the usual


class UnknownCommandError(Exception):
    """This radio has no such command."""


class BadValueError(Exception):
    """The command does not take that value."""


@dataclass(frozen=True)
class Model:
    """What a radio is: its HV and VR, and the MicroPython it claims, if not its interpreter's."""

    hardware: int = 0x4247
    firmware: int = 0x2014
    python: str | None = None
    ticks_count_sleep: bool = False
    """Digi does not say whether `ticks_ms` goes on while the radio sleeps."""

    @classmethod
    def for_family(cls, family: str) -> "Model":
        digit = next(digit for digit, name in FAMILIES.items() if name == family)
        return cls(firmware=digit << 12 | 0x14)

    @property
    def family(self) -> str:
        if self.hardware >> 8 in _S1:
            return "802.15.4"
        return FAMILIES.get(self.firmware >> 12, "zigbee")

    @property
    def has_python(self) -> bool:
        """And files."""
        return self.hardware >> 8 in _XBEE3 and self.firmware & 0xFFF >= 3

    @property
    def has_secure_access(self) -> bool:
        kind = self.hardware >> 8
        return kind in _RR or (kind in _XBEE3 and self.firmware & 0xFFF >= 0xA)


class _Parameter(NamedTuple):
    default: AtValue
    size: int  # bytes in an API frame; for text and keys, the most
    allowed: Container[int] = ()  # a number with none is read-only


_COMMON = {
    "ID": _Parameter(0x3332, 2, range(0x10000)),
    "CH": _Parameter(0x0C, 1, range(0x0B, 0x1B)),
    "DH": _Parameter(0, 4, range(2**32)),
    "DL": _Parameter(0, 4, range(2**32)),
    "CE": _Parameter(0, 1, range(2)),
    "SM": _Parameter(0, 1, (0, 1, 4, 5, 6)),
    "PL": _Parameter(4, 1, range(5)),
    "CA": _Parameter(0x32, 1, (0, *range(0x28, 0x65))),
    "C8": _Parameter(0, 1, range(4)),
    "EA": _Parameter(0, 2, range(0x10000)),
    "EC": _Parameter(0, 2, range(0x10000)),
    "D8": _Parameter(1, 1, (0, 1, 3, 4, 5)),
    "EE": _Parameter(0, 1, range(2)),
    "KY": _Parameter(bytes(16), 16),
    "NI": _Parameter(" ", 20),
    "AP": _Parameter(0, 1, (0, 1, 2, 4)),
    "AO": _Parameter(0, 1, range(3)),
    "BD": _Parameter(3, 4, range(len(BAUD_RATES))),
    "GT": _Parameter(1000, 2, range(2, 0x6D4)),
    "CT": _Parameter(100, 2, range(2, 0x1771)),
    "CC": _Parameter(ord("+"), 1, range(256)),
    "AI": _Parameter(0, 1),
    "TP": _Parameter(23, 2),
    "%V": _Parameter(3300, 2),
}
_SECURE_ACCESS = {
    "SA": _Parameter(0, 2, range(0x20)),
    "DM": _Parameter(0, 1, range(0x20)),
    "*S": _Parameter(0, 4, range(2**32)),
    **dict.fromkeys(_VERIFIER, _Parameter(bytes(32), 32)),
}
_BY_FAMILY = {
    "802.15.4": {
        "MY": _Parameter(0, 2, range(0x10000)),
        "MM": _Parameter(0, 1, range(4)),
        "A1": _Parameter(0, 1, range(16)),
        "TO": _Parameter(0, 1, range(256)),
        "RR": _Parameter(0, 1, range(7)),
        "RN": _Parameter(0, 1, range(6)),
        "AO": _Parameter(2, 1, range(3)),
    },
    "digimesh": {
        "ID": _Parameter(0x7FFF, 2, range(0x10000)),
        "DL": _Parameter(0xFFFF, 4, range(2**32)),
        "TO": _Parameter(0xC0, 1, range(256)),
        "RR": _Parameter(0x0A, 1, range(16)),
    },
    "zigbee": {"MY": _Parameter(0xFFFE, 2)},
}


class Parameters:
    def __init__(
        self, model: Model, address: bytes, saved: Mapping[str, AtValue], radio: Radio
    ) -> None:
        self._radio = radio
        self._table = _COMMON | _BY_FAMILY[model.family]
        self._table |= {
            "HV": _Parameter(model.hardware, 2),
            "VR": _Parameter(model.firmware, 2),
            "SH": _Parameter(int.from_bytes(address[:4], "big"), 4),
            "SL": _Parameter(int.from_bytes(address[4:], "big"), 4),
            "NP": _Parameter(0, 2),
            "DB": _Parameter(0, 1),
        }
        if model.has_secure_access:
            self._table |= _SECURE_ACCESS
        if model.has_python:
            self._table |= dict.fromkeys(("PS", "BT"), _Parameter(0, 1, range(2)))
        if model.hardware >> 8 not in _XBEE3:
            self._table["CA"] = _Parameter(0x2C, 1, range(0x28, 0x51))
            self._table["BD"] = _Parameter(3, 4, range(BAUD_RATES.index(230400) + 1))
        self.restore_defaults()
        for name, value in saved.items():
            self.set(name, value)
        self.save()
        self.restart()

    def __getitem__(self, name: str) -> int:
        """The number in force; 0 when this radio has no such parameter."""
        value = self.applied.get(name, 0)
        assert isinstance(value, int)
        return value

    @property
    def baud(self) -> int:
        return BAUD_RATES[self["BD"]]

    @property
    def max_payload(self) -> int:
        return self._radio.max_payload

    @property
    def refuses_remote(self) -> bool:
        """SA's bit counts only once there is a password."""
        has_verifier = any(self.applied.get(name, bytes(32)) != bytes(32) for name in _VERIFIER)
        return bool(self["SA"] & 2 and self["*S"] and has_verifier)

    def size(self, name: str) -> int:
        return self._lookup(name).size

    def is_text(self, name: str) -> bool:
        return isinstance(self._lookup(name).default, str)

    def get(self, name: str) -> AtValue | None:
        self._lookup(name)
        if name in WRITE_ONLY:
            return None
        measured = {
            "NP": self.max_payload,
            "DB": -self._radio.last_rssi_dbm,
            **self._radio.counters,
        }
        return measured.get(name, self._pending[name])

    def set(self, name: str, value: AtValue) -> None:
        """A number or a key may come as an integer or as big-endian bytes."""
        default, size, allowed = self._lookup(name)
        if isinstance(default, str):
            value = value.decode("latin-1") if isinstance(value, bytes) else value
            is_valid = isinstance(value, str) and len(value) <= size and value.isascii()
        elif isinstance(value, str):
            is_valid = False
        else:
            value = int.from_bytes(value, "big") if isinstance(value, bytes) else value
            is_valid = value in (range(256**size) if isinstance(default, bytes) else allowed)
            if is_valid and isinstance(default, bytes):
                value = value.to_bytes(size, "big")
        if not is_valid:
            raise BadValueError(name)
        if name in self._radio.counters:
            self._radio.counters[name] = int(value)
        else:
            self._pending[name] = value

    def command(self, name: str, value: AtValue | None) -> AtValue | None:
        """Any AT command that concerns the parameters alone."""
        if name == "WR":
            self.save()
        elif name == "AC":
            self.apply()
        elif name == "RE":
            self.restore_defaults()
        elif value is None:
            return self.get(name)
        else:
            self.set(name, value)
        return None

    def atcmd(self, command: str, value: Any) -> Any:
        """The same from MicroPython. As in Digi's examples, a new value needs AC."""
        if value is None and command in self._radio.counters:  # a node asks after each send
            return self._radio.counters[command]
        name = str(command).upper()
        if not isinstance(value, int | bytes | str | None):
            raise ValueError("invalid value")
        try:
            answer = self.command(name, value)
        except UnknownCommandError:
            raise KeyError(name) from None
        except BadValueError:
            raise OSError(_EINVAL, "invalid value") from None
        if isinstance(answer, int) and name in ("SH", "SL", "DH", "DL"):
            return answer.to_bytes(4, "big")  # too wide for a small integer
        return answer

    def apply(self) -> None:
        self.applied = self._pending | {"CA": self._threshold}
        self._radio.configure(self.applied)

    def save(self) -> None:
        self.saved = dict(self._pending)

    def restore_defaults(self) -> None:
        self._pending = {name: parameter.default for name, parameter in self._table.items()}

    def restart(self) -> None:
        """At a reset, what was saved applies, and the counters start again."""
        self._pending = dict(self.saved)
        self._threshold = self.saved["CA"]  # by Digi's guide, only a reset applies this one
        self._radio.counters.update(EA=0, EC=0)
        self._radio.last_rssi_dbm = 0
        self.apply()

    def _lookup(self, name: str) -> _Parameter:
        if name not in self._table:
            raise UnknownCommandError(name)
        return self._table[name]
