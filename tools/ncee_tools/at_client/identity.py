"""What a radio is, and whether it can serve a network."""

import re
from dataclasses import dataclass

from digi.xbee.models.hw import HardwareVersion

from ncee_tools.at_client.session import RefusedError, Session
from rsu_decoder.common.errors import RadioError
from rsu_decoder.firmware_image.compiler import Version
from rsu_decoder.network.network import SETTINGS_FILE, Network
from rsu_decoder.network.radio_setup import FAMILIES

_XBEE3_HARDWARE = range(0x41, 0x44)
_FIRST_RELEASE = 0x00B  # which brought MicroPython 1.12
_UPDATE = "with XCTU's 'Update firmware'"


@dataclass(frozen=True)
class Identity:
    address: bytes
    hardware: int
    firmware: int
    python: str
    """The radio's own words; empty when it has none."""

    @property
    def is_xbee3(self) -> bool:
        return self.hardware >> 8 in _XBEE3_HARDWARE

    @property
    def family(self) -> str | None:
        return FAMILIES.get(self.firmware >> 12) if self.is_xbee3 else None

    @property
    def python_version(self) -> Version | None:
        match = re.search(r"(?:^|MicroPython |\bv)(\d+)\.(\d+)", self.python)
        return (int(match[1]), int(match[2])) if match else None

    def __str__(self) -> str:
        firmware = f"{self.family or 'unknown'} firmware {self.firmware:X}"
        return f"radio {self.address.hex().upper()}, hardware {self.hardware:X}, {firmware}"


def identify(session: Session) -> Identity:
    try:
        hardware, firmware, high, low = map(session.number, ("HV", "VR", "SH", "SL"))
        address = high.to_bytes(4, "big") + low.to_bytes(4, "big")
    except (RefusedError, OverflowError):
        raise RadioError(
            f"the device on {session.port} takes AT commands but is no XBee; choose another port"
        ) from None
    try:
        python = session.ask("PYV", r".*\d\.\d.*")[0]
    except RefusedError:
        python = ""
    return Identity(address, hardware, firmware, python)


def check_suitable(identity: Identity, network: Network | None) -> None:
    family = identity.family
    wanted = network.settings.radio.firmware if network else None
    if not identity.is_xbee3:
        known = HardwareVersion.get(identity.hardware >> 8)
        raise RadioError(
            f"this module is not an XBee 3 for 2.4 GHz (hardware {identity.hardware:X}"
            f"{': ' + known.description if known else ''}); S1 and S2C modules have no "
            "MicroPython and no update adds it, so use an XBee 3"
        )
    if family in ("zigbee", None):
        raise RadioError(
            f"this radio runs Zigbee or other firmware ({identity.firmware:X}), which forwards "
            f"packets where no program sees them; install the {wanted or '802.15.4'} function set "
            f"{_UPDATE}"
        )
    if identity.firmware & 0xFFF < _FIRST_RELEASE:
        oldest = identity.firmware & 0xF000 | _FIRST_RELEASE
        raise RadioError(
            f"this radio's firmware {identity.firmware:X} is too old; install {oldest:X} or later "
            f"{_UPDATE}"
        )
    if network and family != wanted:
        raise RadioError(
            f"this radio runs {family} firmware and the network is {wanted}; set firmware = "
            f'"{family}" under [radio] in {network.folder / SETTINGS_FILE} and flash every radio, '
            f"or install {wanted} {_UPDATE}"
        )
