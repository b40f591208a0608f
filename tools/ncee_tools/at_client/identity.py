"""What a radio is, and whether it can serve a network."""

import re
from dataclasses import dataclass

from digi.xbee.models.hw import HardwareVersion
from digi.xbee.models.protocol import XBeeProtocol

from ncee_tools.at_client.session import RefusedError, Session
from rsu_decoder.common.errors import RadioError
from rsu_decoder.firmware_image.compiler import Version
from rsu_decoder.network.network import SETTINGS_FILE, Network
from rsu_decoder.network.radio_setup import FAMILIES

_XBEE3_HARDWARE = range(0x41, 0x44)
_S1_HARDWARE = (0x17, 0x18)  # which has no frame 0x10 to send beacons with
_RR_HARDWARE = (0x52, 0x57)
_PROTOCOLS = {
    XBeeProtocol.RAW_802_15_4: "802.15.4",
    XBeeProtocol.DIGI_MESH: "digimesh",
    XBeeProtocol.ZIGBEE: "zigbee",
}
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
        if self.is_xbee3 or self.hardware >> 8 in _RR_HARDWARE:
            return FAMILIES.get(self.firmware >> 12)
        firmware = bytearray((self.firmware & 0xFFFF).to_bytes(2, "big"))
        return _PROTOCOLS.get(XBeeProtocol.determine_protocol(self.hardware >> 8, firmware))

    @property
    def module(self) -> str:
        known = HardwareVersion.get(self.hardware >> 8)
        series = "an S1, " * (self.hardware >> 8 in _S1_HARDWARE)
        return f"{series}hardware {self.hardware:X}{': ' + known.description if known else ''}"

    @property
    def can_be_node(self) -> bool:
        return self.is_xbee3 and self.firmware & 0xFFF >= _FIRST_RELEASE

    @property
    def runs_cpython(self) -> bool:
        """Only a virtual radio does, on a host with no MicroPython. Its heap has no limit."""
        return self.python.startswith("CPython")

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
        python = session.ask_at_length("PYV", r".*\d\.\d.*")[0]
    except RefusedError:
        python = ""
    return Identity(address, hardware, firmware, python)


def check_suitable(identity: Identity, network: Network | None, *, as_node: bool) -> None:
    """The RSU's radio runs no program, so more modules will do for it."""
    family = identity.family
    wanted = network.settings.radio.firmware if network else None
    if identity.hardware >> 8 in _S1_HARDWARE or not (identity.is_xbee3 or family):
        raise RadioError(
            f"this module ({identity.module}) can be neither a node nor the RSU's radio; use an "
            "XBee 3 for 2.4 GHz, or for the RSU an S2C or an XBee RR"
        )
    if as_node and not identity.is_xbee3:
        raise RadioError(
            f"this module is not an XBee 3 ({identity.module}); it has no MicroPython and no "
            "update adds it, so use an XBee 3, and keep this one for the RSU"
        )
    if family in ("zigbee", None):
        raise RadioError(
            f"this radio runs Zigbee or other firmware ({identity.firmware:X}), which forwards "
            f"packets where no program sees them; install the {wanted or '802.15.4'} function set "
            f"{_UPDATE}"
        )
    if as_node and not identity.can_be_node:
        oldest = identity.firmware & 0xF000 | _FIRST_RELEASE
        raise RadioError(
            f"this radio's firmware {identity.firmware:X} is too old for a node; install "
            f"{oldest:X} or later {_UPDATE}"
        )
    if network and family != wanted:
        raise RadioError(
            f"this radio runs {family} firmware and the network is {wanted}; set firmware = "
            f'"{family}" under [radio] in {network.folder / SETTINGS_FILE} and flash every radio, '
            f"or install {wanted} {_UPDATE}"
        )
